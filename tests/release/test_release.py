"""Programs written against release 024693f keep working, and what they stored still opens."""

import inspect
import json
import shutil
from functools import reduce

import numpy as np
import pytest
import xarray as xr

import pymc_scr as scr
from pymc_scr.kernels.hazard.ladder import Ladder
from tests.release import programs
from tests.release.programs import STORED

NAMES, DENSITIES, ANSWERS = (
    json.loads((STORED / f"{name}.json").read_text()) for name in ("names", "densities", "answers")
)


def broken_calls(name, released):
    now = inspect.signature(reduce(getattr, name.split("."), scr)).parameters
    kinds = {parameter.kind.name for parameter in now.values()}
    for position, (argument, kind, default) in enumerate(released):
        if kind == "VAR_KEYWORD":
            continue  # its keywords may since have been spelled out
        if argument not in now:
            if kind != "KEYWORD_ONLY" or "VAR_KEYWORD" not in kinds:
                yield f"{name} lost {argument}"
        elif kind != "KEYWORD_ONLY" and (list(now).index(argument), now[argument].kind.name) != (
            position,
            kind,
        ):
            yield f"{name} moved {argument}"
        elif default is not None and now[argument].default is inspect.Parameter.empty:
            yield f"{name} now requires {argument}"
        elif default is not None and repr(now[argument].default) not in (default, "None"):
            yield f"{name} changed the default of {argument}"
    if not any(kind == "VAR_KEYWORD" for _, kind, _ in released):
        for argument in now.keys() - {argument for argument, _, _ in released}:
            if (
                now[argument].default is inspect.Parameter.empty
                and "VAR" not in now[argument].kind.name
            ):
                yield f"{name} has a new required argument, {argument}"


def test_every_released_name_takes_its_released_arguments():
    assert NAMES.keys() - programs.public_names().keys() == set()
    callables = {name: released for name, released in NAMES.items() if released is not None}
    assert [text for pair in callables.items() for text in broken_calls(*pair)] == []


def test_the_released_manuals_imports_work():
    from pymc_scr.results.example import example_fit, example_survey

    survey, habitat = example_survey()
    assert (survey.n_individuals, len(habitat), callable(example_fit)) == (81, 3052, True)


@pytest.mark.parametrize("name", DENSITIES)
def test_log_densities_and_gradients_are_as_released(name, monkeypatch):
    monkeypatch.setattr(Ladder, "of", lambda *_: None)  # so fields are summed as they were
    pinned = DENSITIES[name]
    found = programs.density_and_gradient(programs.MODELS[name](), pinned["point"])
    for key, value in found.items():
        np.testing.assert_allclose(value, pinned[key], rtol=1e-9, atol=1e-9, err_msg=key)


def test_interpolated_fields_differ_from_the_releases_only_by_being_nearer_the_exact_sum():
    pinned, options = DENSITIES["marginal"], {"density": "~ forest", "p0": "~ 1", "sigma": "~ sex"}
    exactly = programs.closed("proximity", method=scr.Marginal(25, tolerance=1e-15), **options)
    found, exact = (
        programs.density_and_gradient(model(), pinned["point"])
        for model in (programs.MODELS["marginal"], exactly)
    )
    for key, wanted in exact.items():
        ours, released = (np.abs(np.subtract(x[key], wanted)).max() for x in (found, pinned))
        assert ours < released < 1e-3, key


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_fit_opens_and_gives_the_same_answers(name):
    found = programs.answers(xr.load_datatree(STORED / f"{name}.nc"), programs.MODELS[name]())
    for key, value in ANSWERS[name].items():
        assert found[key] == pytest.approx(value, rel=1e-6), key


def test_a_stored_fit_is_refused_by_another_model():
    with pytest.raises(scr.ModelError, match="another model"):
        scr.density_surface(xr.load_datatree(STORED / "scdl.nc"), programs.MODELS["less"]())


def test_a_stored_study_resumes_with_its_results(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    stored = (folder / "results.jsonl").read_text()
    counts = dict.fromkeys(programs.scenarios(), 2) | {"plain": 3}
    table = scr.study(programs.scenarios(), counts, folder=folder, workers=1, progressbar=False)
    after = (folder / "results.jsonl").read_text()
    assert after.startswith(stored) and after.count("\n") == stored.count("\n") + 1
    assert table.groupby("scenario")["replicates"].first().to_dict() == counts
    for fit in table.fits.drop_duplicates(["scenario", "replicate"]).itertuples():
        assert table.survey(fit.scenario, fit.replicate).n_individuals == fit.animals
