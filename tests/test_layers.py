"""The package's shape: imports point one way, folders stay small, and no name means two things."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_scr as scr
from pymc_scr.kernels.jit import source_version

PACKAGE = Path(scr.__file__).parent
LAYERS = [
    "examples",
    "design",
    "studies",
    "reports",
    "storage",
    "results",
    "inference",
    "models",
    "distributions",
    "steps",
    "ops",
    "kernels",
    "datasets",
    "formats",
    "data",
    "io",
    "_compat",
    "errors",
]
EXEMPT = ("pymc_scr.__", "pymc_scr.results.example")  # the last holds only released names
MOST_FILES = 14
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every dotted name that a module imports, in a function or at its top."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = (name if name in TREES else name.rpartition(".")[0] for name in imports(module))
    return {name for name in names if name in TREES}


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down():
    modules = [module for module in TREES if not module.startswith(EXEMPT)]
    pairs = [(module, other) for module in modules for other in own_imports(module)]
    assert len(pairs) > len(modules)
    assert [pair for pair in pairs if layer(pair[1]) < layer(pair[0])] == []


def test_no_modules_import_each_other():
    TopologicalSorter({module: own_imports(module) for module in TREES}).prepare()


def test_the_package_imports_itself_relatively():
    # The hash of a kernel's sources follows only such imports.
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    sources = (node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level)
    assert [source for source in sources if source.startswith("pymc_scr")] == []


def test_kernels_know_nothing_of_graphs_or_tables():
    kernels = [module for module in TREES if module.startswith("pymc_scr.kernels.")]
    used = {name.partition(".")[0] for module in kernels for name in imports(module)}
    assert "numba" in used and not used & {"pytensor", "pymc", "pandas"}


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_folders_stay_small():
    sizes = Counter(module.rpartition(".")[0] for module in TREES if "__" not in module)
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}


def test_an_edit_in_another_folder_recompiles_a_kernel(tmp_path):
    (tmp_path / "inner").mkdir()
    (user := tmp_path / "inner" / "user.py").write_text("from ..middle import f\n")
    (tmp_path / "middle.py").write_text("from .inner import leaf\n")
    versions = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "inner" / "leaf.py").write_text(text)
        source_version.cache_clear()
        versions.add(source_version(user))
    assert len(versions) == 2


@pytest.mark.parametrize("name", sorted(set(scr.__all__) - {"datasets", "design"}))
def test_public_names_have_an_example(name):
    public = getattr(scr, name)
    is_error = isinstance(public, type) and issubclass(public, Exception)
    assert is_error or ">>>" in public.__doc__
