site_name: pymc_scr
site_description: Spatial capture-recapture for PyMC

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.tabs, toc.integrate]

nav:
  - Start:
      - index.md
      - tutorial.md
      - reference/glossary.md
  - How to:
      - how-to/design-a-survey.md
      - how-to/read-data.md
      - how-to/camera-traps.md
      - how-to/from-secr-and-oscr.md
      - how-to/habitat-and-gis.md
      - how-to/specify-a-model.md
      - how-to/animals-that-differ.md
      - how-to/area-search.md
      - how-to/several-sources.md
      - how-to/open-populations.md
      - how-to/go-past-formulas.md
      - how-to/check-a-model.md
      - how-to/maps-and-abundance.md
      - how-to/keep-a-fit.md
  - Theory:
      - explanation/closed-model.md
      - explanation/priors.md
      - explanation/methods.md
      - explanation/jolly-seber.md
      - explanation/open-model.md
      - explanation/design-criteria.md
  - Notebooks:
      - notebooks/quick_start.md
      - notebooks/camera_traps.md
      - notebooks/norway_wolverines.md
      - notebooks/tracks_cameras_and_collars.md
      - notebooks/wolverine_trend.md
      - notebooks/voles.md
      - notebooks/snow_leopard_design.md
      - notebooks/own_covariates_and_hsgp.md
      - notebooks/by_hand.md
      - notebooks/methods_compared.md
      - notebooks/zhang_table_1.md
      - notebooks/scdl_against_augmentation.md
  - Evidence:
      - evidence/index.md
      - evidence/reference-values.md
      - evidence/calibration.md
      - evidence/open-model.md
      - evidence/speed.md
      - evidence/peers.md
      - evidence/milleret.md
      - evidence/turek.md
      - evidence/zhang.md
      - evidence/design.md
  - Reference:
      - reference/limits.md
      - reference/datasets.md
      - api/data.md
      - api/models.md
      - api/results.md
      - api/distributions.md
      - api/design.md
      - explanation/architecture.md

hooks:
  - scripts/example_outputs.py
  - scripts/notebook_pages.py

extra:
  run_examples: !ENV [PYMC_SCR_EXAMPLES, true]

extra_css: [outputs.css]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - attr_list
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
            # Private names, and methods that serve only the package's other modules.
            filters:
              - "!^_"
              - "!^(from_sessions|from_table|check_single|check_near|layouts|is_area|base_name)$"
              - "!^(tabulate|true_values|warm_up|locate|to_grid|formulas)$"
