"""Whatever PyMC, PyTensor, nutpie and numba leave undocumented is imported in `_compat` alone."""

import ast
import subprocess
import sys
from importlib import import_module
from inspect import signature
from pathlib import Path

import pytest

import pymc_scr

PACKAGE = Path(pymc_scr.__file__).parent
LIBRARIES = {"pymc", "pytensor", "nutpie", "numba"}
# Modules whose public names are in their library's reference, or in its guide to extending it.
DOCUMENTED = {
    *LIBRARIES,
    "pymc.distributions.shape_utils",
    "pymc.distributions.transforms",
    "pytensor.gradient",
    "pytensor.graph",
    "pytensor.graph.replace",
    "pytensor.tensor",
    "pytensor.tensor.random.basic",
    "pytensor.tensor.random.op",
    "numba.core.cgutils",
    "numba.extending",
}
# What the package passes, where a change would show only deep inside a fit.
PARAMETERS = {
    "NDArray": {"name", "model", "vars", "test_point"},
    "NutpieProgressBarManager": {"chains", "draws", "progressbar"},
    "QuadPotentialFull": {"rng"},
    "ValueGradFunction": {"model", "initial_point", "ravel_inputs"},
    "from_pyfunc": {"coords", "dims", "make_initial_point_fn"},
    "get_default_varnames": {"include_transformed"},
    "make_initial_point_fn": {"model", "overrides", "jitter_rvs"},
    "patch_nutpie_idata": {"sampling_time"},
}


def library_imports(source):
    """Each module and name that comes from one of the libraries; "" for a whole module."""
    for node in ast.walk(ast.parse(source)):
        pairs = []
        if isinstance(node, ast.Import):
            pairs = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            pairs = [(node.module, alias.name) for alias in node.names]
        yield from (pair for pair in pairs if pair[0].partition(".")[0] in LIBRARIES)


def undocumented(source):
    return [
        (module, name)
        for module, name in library_imports(source)
        if name.startswith("_") or DOCUMENTED.isdisjoint([module, f"{module}.{name}"])
    ]


SOURCES = {path.relative_to(PACKAGE): path.read_bytes() for path in PACKAGE.rglob("*.py")}
INTERNALS = sorted(
    {x for path, text in SOURCES.items() if "_compat" in path.parts for x in undocumented(text)}
)


def test_the_rule_tells_documented_from_undocumented():
    assert undocumented("import pymc as pm\nfrom pymc.distributions import transforms") == []
    assert len(undocumented("def f():\n import pymc.util\n from pytensor.graph import _x")) == 2
    assert set(PARAMETERS) <= {name for _, name in INTERNALS}


def test_undocumented_imports_are_made_in_compat_alone():
    others = {path: text for path, text in SOURCES.items() if "_compat" not in path.parts}
    assert {path: found for path, text in others.items() if (found := undocumented(text))} == {}


@pytest.mark.parametrize(("module", "name"), INTERNALS)
def test_an_internal_is_where_it_was(module, name):
    found = getattr(import_module(module), name or "__name__")
    if name in PARAMETERS:
        assert PARAMETERS[name] <= set(signature(found).parameters)


def test_reading_files_needs_none_of_them():
    program = "import sys, pymc_scr as scr; scr.Survey, scr.Habitat, scr.read_secr; "
    program += "sys.exit(bool({'pymc', 'pytensor', 'nutpie'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)
