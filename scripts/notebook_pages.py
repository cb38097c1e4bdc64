"""A MkDocs hook that makes a page of each notebook from its stored outputs, running nothing."""

import re
from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
COLOUR_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# The theme styles only tables with no class, and pandas' own style would leak into the page.
PANDAS_STYLE = re.compile(r'<style scoped>.*?</style>| border="1"| class="dataframe"', re.DOTALL)


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def blocks(path: Path, images: dict[str, bytes]) -> Iterator[str]:
    """Yield a notebook as Markdown, and put its figures in `images` by file name."""
    for cell in nbformat.read(path, as_version=4).cells:
        yield fenced(cell.source, "python") if cell.cell_type == "code" else cell.source
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(images) + 1}.png"
                images[name] = b64decode(data["image/png"])
                yield f"![The figure that this code draws]({name})"
            elif "text/html" in data:
                yield f"<div>{PANDAS_STYLE.sub('', data['text/html'])}</div>"
            elif text := output.get("text") or data.get("text/plain"):
                yield fenced(COLOUR_CODE.sub("", text), "{.text .output}")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        images: dict[str, bytes] = {}
        page = "\n\n".join([*blocks(path, images), f"This page is `notebooks/{path.name}`."])
        for name, content in {f"{path.stem}.md": page, **images}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
