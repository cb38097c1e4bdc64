"""A MkDocs hook that runs each page's ``python`` blocks, and shows what they print and draw.

A page's blocks share their variables, and run in an empty folder. Those after the line
``<!-- needs field data -->`` run only where the field data are, and the files that it lists after
a colon are copied into that folder. A ``text`` block straight after an example is for readers of
the file itself: the example's own output takes its place.
"""

import contextlib
import io
import os
import re
import shutil
import textwrap
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
FIELD_DATA = Path(os.environ.get("PYMC_SCR_FIELD_DATA") or ROOT.parent / "shared/data").resolve()
EXAMPLE = re.compile(r"^(```python\n(?P<code>.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)
NEEDS_DATA = re.compile(r"<!-- needs field data:?(?P<files>.*?)-->")
NOT_RUN = "*This site was built without the field data, so the examples below were not run.*"


class Output(NamedTuple):
    text: str
    figures: list[bytes]  # as PNG


def run(code: str, name: str, namespace: dict[str, object]) -> Output:
    """What some code prints, the package's warnings and the figures. Progress bars are left out."""
    import matplotlib.pyplot as plt

    from pymc_scr import SCRWarning

    printed, figures = io.StringIO(), []
    namespace["print"] = partial(print, file=printed)

    def show(message: Warning, category: type[Warning], *_: object) -> None:
        if issubclass(category, SCRWarning):
            print(textwrap.fill(f"SCRWarning: {message}", 80), end="\n\n", file=printed)

    plt.switch_backend("Agg")
    with warnings.catch_warnings(action="always", category=SCRWarning):
        warnings.showwarning = show
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(code, name, "exec"), namespace)
    for number in plt.get_fignums():
        plt.figure(number).savefig(image := io.BytesIO(), dpi=90, bbox_inches="tight")
        figures.append(image.getvalue())
    plt.close("all")
    return Output(printed.getvalue(), figures)


@contextlib.contextmanager
def empty_folder() -> Iterator[None]:
    """Work in a new folder, with the data sets' loaders kept from downloading."""
    offline = patch.dict(os.environ, PYMC_SCR_DATA=str(FIELD_DATA / "original"))
    with TemporaryDirectory() as folder, offline, contextlib.chdir(folder):
        yield


def with_outputs(text: str, name: str) -> tuple[str, dict[str, bytes]]:
    """A page with each example's output below it, and its figures by file name."""
    namespace: dict[str, object] = {"__name__": "__main__"}
    images: dict[str, bytes] = {}

    def shown(example: re.Match[str]) -> str:
        # Blank lines in front make a traceback give the line of the page.
        code = "\n" * text.count("\n", 0, example.start("code")) + example["code"]
        output, parts = run(code, name, namespace), [example[1]]
        if output.text:
            parts.append(f"````{{.text .output}}\n{output.text.rstrip()}\n````\n")
        for figure in output.figures:
            images[file := f"{Path(name).stem}-{len(images) + 1}.png"] = figure
            parts.append(f"![The figure that this code draws]({file})\n")
        return "\n".join(parts)

    files, rest = [], ""
    if mark := NEEDS_DATA.search(text):
        if FIELD_DATA.is_dir():
            files = [path for own in mark["files"].split() for path in FIELD_DATA.glob(own)]
        else:
            text, rest = text[: mark.start()], f"{NOT_RUN}\n{text[mark.end() :]}"
    with empty_folder():
        for path in files:
            shutil.copyfile(path, path.name)
        return EXAMPLE.sub(shown, text) + rest, images


def on_files(files: Files, config: MkDocsConfig) -> Files:
    if not config.extra.get("run_examples", True):
        return files
    for page in files.documentation_pages():
        if page.generated_by is None and EXAMPLE.search(page.content_string):
            page.content_string, images = with_outputs(page.content_string, page.src_uri)
            for name, content in images.items():
                uri = Path(page.src_uri).with_name(name).as_posix()
                files.append(File.generated(config, uri, content=content))
    return files
