"""Messages advise only what exists, and can be printed on Windows."""

import ast
import inspect
import io
import re
import warnings
from functools import cache, reduce
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_scr as scr
from pymc_scr.design.assumptions import Guessed

PACKAGE = Path(scr.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}
KEYWORD = re.compile(r"(?<![\w+%-])([a-z_][a-z_0-9]*)=(?!=)")
CALL = re.compile(r"(\w+)\(([^()]*)\)")


def texts(node):
    """Every string but the docstrings, with {} for what an f-string fills in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
        for part in node.values:
            yield from texts(part) if isinstance(part, ast.FormattedValue) else ()
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def is_prose(text):
    return bool(re.search(r"[A-Za-z]{2,} [a-z]{2,}", text)) and "<" not in text[:1]


MESSAGES = [(name, text) for name, tree in TREES.items() for text in texts(tree) if is_prose(text)]


@cache
def imported(module):
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names |= {base, *(f"{base}.{each.name}" for each in node.names)}
    return names & TREES.keys()


@cache
def reached(module):
    found = {module}
    while more := set().union(*map(imported, found)) - found:
        found |= more
    return found


def keywords(call):
    parameters = inspect.signature(call).parameters
    passed_on = {*Guessed.__annotations__} if "guessed" in parameters else set()
    if call is scr.sample:
        passed_on = {*inspect.signature(pm.sample).parameters, "target_accept"}
    if inspect.ismethod(call) and call.__self__ is scr.FixedCountDetections:
        passed_on = {"n_finds"}
    return {*parameters, *passed_on}


@cache
def public_calls():
    """Every public function, class and method, by its last name."""
    found = []
    for space in (scr, scr.design, scr.datasets):
        for name in space.__all__:
            call = getattr(space, name)
            if inspect.isclass(call) and issubclass(call, Exception):
                continue
            members = inspect.getmembers(call, inspect.isroutine) if inspect.isclass(call) else []
            found += [(name, call)] * callable(call) + [m for m in members if m[0][0] != "_"]
    return [(name, call) for name, call in found if getattr(call, "__module__", "") in TREES]


@cache
def accepted_near(module):
    """The keywords of the public calls that can reach a module, or whose results it takes."""
    owners = (call for _, call in public_calls())
    near = (c for c in owners if module in reached(c.__module__) or c.__module__ in reached(module))
    return set().union(*map(keywords, near))


def test_the_scan_sees_advice():
    advised = {name for _, text in MESSAGES for name in KEYWORD.findall(text)}
    assert {"draws", "unit", "columns", "first_reach"} <= advised


def test_advised_keywords_are_accepted():
    anywhere, wrong = set().union(*(keywords(call) for _, call in public_calls())), []
    for module, text in MESSAGES:
        # Advice that names its call is held to that call, below. x= and y= give a place.
        advised = set(KEYWORD.findall(CALL.sub("", text))) - {"x", "y"}
        is_for_another_step = "Refit" in text or "when reading" in text
        accepted = anywhere if is_for_another_step else accepted_near(module)
        wrong += [(module, name, text) for name in advised - accepted]
    assert wrong == []


def test_advised_calls_exist_and_take_their_keywords():
    wrong = []
    for module, text in MESSAGES:
        for path in re.findall(r"\bscr((?:\.\w+)+)", text):
            if (
                reduce(lambda space, name: getattr(space, name, None), path[1:].split("."), scr)
                is None
            ):
                wrong.append((module, path))
        for name, arguments in CALL.findall(text):
            known = [keywords(call) for own, call in public_calls() if own == name]
            if known and not any(set(KEYWORD.findall(arguments)) <= each for each in known):
                wrong.append((module, name, arguments))
    assert wrong == []


TRAPS = scr.Detectors(100.0 * np.argwhere(np.ones((4, 4))), "count")
HABITAT = scr.Habitat.around(TRAPS, 300, 50)
TRUTH = {"density": 60, "lambda0": 1, "sigma": 60}
DEGREES = {"x": [10.0, 10.01], "y": [60.0, 60.01]}
SEEN = {"individual": ["a", "a"], "detector": [1, 2]}


@pytest.mark.parametrize(
    ("call", "arguments", "options"),
    [
        (scr.Survey, (TRAPS, {"bear": ["a"], "spot": [1]}), {}),
        (scr.Survey, (scr.Detectors(DEGREES), SEEN), {}),
        (scr.Survey, (scr.Detectors(TRAPS.xy, effort=[0] + [1] * 15), SEEN), {}),
        (scr.Detectors, ({"a": [0, 100], "b": [0, 0], "c": [1, 2]},), {}),
        (scr.simulate, (TRAPS, HABITAT), TRUTH | {"density": 1e12}),
        (scr.simulate, (TRAPS, scr.Habitat(HABITAT.table, unit="km")), TRUTH | {"unit": "m"}),
        (scr.sample, (pm.Model(), 10**10), {}),
        (scr.design.expected_counts, (TRAPS, HABITAT), {"lambda0": 1}),
        (scr.design.optimize, (TRAPS, HABITAT, 4), TRUTH | {"budget": 10}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_refusal_advises_keywords_of_the_function_called(call, arguments, options):
    with pytest.raises((scr.DataError, scr.ModelError)) as refusal:
        call(*arguments, **options)
    assert set() < set(KEYWORD.findall(str(refusal.value))) <= keywords(call)


@pytest.mark.parametrize(
    ("captures", "traps"),
    [
        ("1 a 1 A\n1 a 2 B\n", "A 10.0 60.0\nB 10.01 60.01\n"),
        ("1 a 1 A\n1 a 2 B\n", "A 0 0 01\nB 100 0 11\n"),
        ("1 a 1 A\n1 a 3 B\n", "A 0 0 11\nB 100 0 11\n"),
    ],
)
def test_read_secr_advises_its_own_keywords(captures, traps, tmp_path):
    (tmp_path / "captures.txt").write_text(captures)
    (tmp_path / "traps.txt").write_text(traps)
    with pytest.raises((scr.DataError, scr.SCRWarning)) as said, warnings.catch_warnings():
        warnings.simplefilter("error", scr.SCRWarning)
        scr.read_secr(tmp_path / "captures.txt", tmp_path / "traps.txt", kind="proximity")
    assert set(KEYWORD.findall(str(said.value))) <= keywords(scr.read_secr)


def test_messages_encode_on_windows():
    def encodes(text):
        return text.encode("cp1252", "ignore").decode("cp1252") == text

    assert [pair for pair in MESSAGES if not encodes(pair[1])] == []
    assert encodes(ast.get_docstring(TREES["pymc_scr.__main__"]))  # its --help


def test_a_fit_is_not_lost_to_its_progress_bar_on_windows(monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pm.Model():
        pm.Normal("x")
        idata = scr.sample(draws=5, chains=1, target_accept=0.9, compute_convergence_checks=False)
    assert idata.posterior["x"].shape == (1, 5)


def test_designs_print_on_windows_and_keep_their_labels():
    design = scr.design.grid(TRAPS, HABITAT, 4, **TRUTH | {"sigma": 50})
    table = scr.design.compare(design)
    assert design.method == table.index[0] == table["method"].iloc[0] == "2σ grid"
    for shown in (design, table, table[["cv"]], scr.design.sensitivity(design, [0.8])):
        assert b"2 sigma grid" in str(shown).encode("cp1252")
