"""Sections set as one HTML page, which needs no other file, no network and no script."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from io import BytesIO
from typing import Any

import numpy as np

from ..io.display import Block, Picture, as_html

_DPI = 110
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff; margin: 0 auto;
  max-width: 56rem; padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0.5rem 0 }
h2 { margin-top: 2.6rem; border-bottom: 2px solid #2b5d8a }
h3 { font-size: 1.05rem; margin: 1.7rem 0 0.4rem }
header p, figcaption, .scroll + p { color: #535b63; font-size: 0.88rem }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.1rem }
a { color: #2b5d8a }
#answer > div:first-of-type > p:first-child { font-size: 1.25rem }
.caution, #warnings li { background: #fff6e0; border-left: 4px solid #c98a00;
  padding: 0.5rem 0.8rem; margin: 0.6rem 0 }
#warnings ul { list-style: none; padding: 0 }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 1rem 0.2rem 0; vertical-align: top }
.facts { margin: 0.7rem 0 }
.facts th, .scroll { overflow-wrap: normal }
.facts th { width: 9rem }
.scroll { overflow-x: auto; margin: 0.7rem 0 }
.scroll th { border-bottom: 1px solid #535b63 }
.scroll td { border-bottom: 1px solid #e3e6e9 }
.right { white-space: nowrap }
figure { margin: 1.4rem 0 }
img { max-width: 100%; height: auto }
@media (max-width: 32rem) {
  table { font-size: 0.82rem }
  th, td { padding-right: 0.55rem }
  .facts th { width: 6rem }
}
@media print {
  body { font-size: 10pt; max-width: none }
  nav { display: none }
  figure, tr { break-inside: avoid }
  h2, h3 { break-after: avoid }
  .scroll { overflow: visible }
}
"""

type Section = Mapping[str, Sequence[Block]]  # by subheading, which may be empty


def picture(draw: Callable[[], Any], caption: str) -> Picture:
    """The figure of the Axes that a function draws. It is not shown, nor left open."""
    import matplotlib.pyplot as plt

    before, png = set(plt.get_fignums()), BytesIO()
    try:
        with plt.ioff(), plt.style.context("default"):
            figure = np.ravel(draw())[0].figure
            figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return Picture(png.getvalue(), caption)


def _section(heading: str, parts: Section, caution: str) -> str:
    texts = [
        f"<h3>{escape(name)}</h3>" * bool(name) + as_html(blocks)
        for name, blocks in parts.items()
        if blocks
    ]
    body = "\n".join([*texts[:1], caution, *texts[1:]])
    return f'<section id="{heading.split()[-1].lower()}"><h2>{heading}</h2>\n{body}</section>'


def page(title: str, byline: str, sections: Mapping[str, Section], n_warnings: int) -> str:
    """The first section gets a pointer to any warnings."""
    links = "".join(f'<a href="#{name.split()[-1].lower()}">{name}</a>' for name in sections)
    count = f"{n_warnings} warnings" if n_warnings > 1 else "warning"
    caution = f'<p class="caution">Read the <a href="#warnings">{count}</a> before using this.</p>'
    body = "\n".join(
        _section(name, parts, caution * bool(n_warnings and not at))
        for at, (name, parts) in enumerate(sections.items())
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header><h1>{escape(title)}</h1><p>{escape(byline)}</p><nav>{links}</nav></header>
<main>
{body}
</main>
</body>
</html>
"""
