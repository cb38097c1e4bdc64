site_name: pymc_scr
site_description: Spatial capture-recapture for PyMC

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/read-data.md
      - how-to/check-your-data.md
      - how-to/camera-traps.md
      - how-to/habitat-and-gis.md
      - how-to/specify-a-model.md
      - how-to/animals-that-differ.md
      - how-to/detection-functions.md
      - how-to/least-cost.md
      - how-to/area-search.md
      - how-to/polygons-and-transects.md
      - how-to/several-sources.md
      - how-to/maps-and-abundance.md
      - how-to/check-a-model.md
      - how-to/keep-a-fit.md
      - how-to/write-a-report.md
      - how-to/go-past-formulas.md
      - how-to/open-populations.md
      - how-to/marked-animals.md
      - how-to/design-a-survey.md
      - how-to/simulation-studies.md
      - how-to/from-secr-and-oscr.md
      - how-to/from-r-and-spacecap.md
  - Explanation:
      - explanation/closed-model.md
      - explanation/methods.md
      - explanation/priors.md
      - explanation/jolly-seber.md
      - explanation/open-model.md
      - explanation/design-criteria.md
      - explanation/architecture.md
  - Evidence:
      - evidence/reference-values.md
      - evidence/animals.md
      - evidence/detection.md
      - evidence/calibration.md
      - evidence/speed.md
      - evidence/peers.md
      - evidence/searches.md
      - evidence/sources.md
      - evidence/milleret.md
      - evidence/zhang.md
      - evidence/turek.md
      - evidence/jolly-seber.md
      - evidence/open-model.md
      - evidence/design.md
      - evidence/study-speed.md
      - evidence/report.md
  - Reference:
      - reference/limits.md
      - reference/datasets.md
      - api/data.md
      - api/models.md
      - api/results.md
      - api/distributions.md
      - api/design.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
