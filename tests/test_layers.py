"""Imports point down the list of layers only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_scr as scr

PACKAGE = Path(scr.__file__).parent
LAYERS = [
    ("design", "study"),
    ("results",),
    ("inference",),
    ("models",),
    ("distributions", "steps"),
    ("ops",),
    ("kernels",),
    ("datasets",),
    ("data",),
    ("io",),
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
FOLDERS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def imports(folder):
    for path in (PACKAGE / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), f"pymc_scr.{folder}")
                yield from ((path.name, [*module.split("."), x.name]) for x in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    own = [(file, name[1]) for file, name in imports(folder) if name[0] == "pymc_scr"]
    assert [pair for pair in own if DEPTH.get(pair[1], len(LAYERS)) < DEPTH[folder]] == []


def test_kernels_know_nothing_of_graphs_or_tables():
    assert not {name[0] for _, name in imports("kernels")} & {"pytensor", "pymc", "pandas"}


@pytest.mark.parametrize("name", sorted(set(scr.__all__) - {"datasets", "design"}))
def test_public_names_have_an_example(name):
    public = getattr(scr, name)
    is_error = isinstance(public, type) and issubclass(public, Exception)
    assert is_error or ">>>" in public.__doc__
