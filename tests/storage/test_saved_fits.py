"""A saved fit comes back whole, with a model that gives the same answers."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_scr as scr
from pymc_scr.storage import netcdf
from pymc_scr.storage.encoding import Decoder, Encoder, Unsavable
from tests.release import programs
from tests.release.programs import STORED

WEST = {"west": shapely.box(-50, -50, 200, 450)}


def again(value):
    encode = Encoder()
    encoded, objects = json.loads(json.dumps([encode(value), encode.objects]))
    return Decoder(bytes(encode.content), objects)(encoded)


def assert_same_answers(fit, other):
    pd.testing.assert_frame_equal(scr.summary(fit[0]), scr.summary(other[0]))
    xr.testing.assert_identical(scr.predict(*fit), scr.predict(*other))
    if "D" not in fit[1]:
        assert scr.alive_probability(*fit, draws=4).equals(scr.alive_probability(*other, draws=4))
        return
    xr.testing.assert_identical(*(scr.density_surface(*each, draws=4) for each in (fit, other)))
    xr.testing.assert_identical(*(scr.abundance(*each, WEST, draws=4) for each in (fit, other)))


def stored_fit(name):
    return xr.load_datatree(STORED / f"{name}.nc"), programs.MODELS[name]()


@pytest.fixture(scope="module")
def fit():
    return stored_fit("marginal")


@pytest.fixture
def path(fit, tmp_path):
    return scr.save(tmp_path / "fit.nc", *fit)


@pytest.mark.parametrize("name", sorted(set(programs.FITS) - {"expressions"}))
def test_every_method_and_model_gives_the_same_answers(name, tmp_path):
    fit = stored_fit(name)
    loaded = scr.load(scr.save(tmp_path / "fit.nc", *fit))
    assert_same_answers(fit, loaded)
    assert list(loaded[1].named_vars) == list(fit[1].named_vars)
    assert loaded[0].children.keys() == fit[0].children.keys()


def test_a_new_process_needs_only_the_file(fit, path):
    code = "import sys, pymc_scr as s; print(float(s.effective_area(*s.load(sys.argv[1])).sum()))"
    ran = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert float(ran.stdout) == float(scr.effective_area(*fit).sum()), ran.stderr


def test_an_expression_is_given_again_and_checked(tmp_path):
    fit = stored_fit("expressions")
    path = scr.save(tmp_path / "fit.nc", *fit)
    with pytest.raises(scr.ModelError, match=r"code of your own.*'slope'.*density="):
        scr.load(path)

    def build(survey, habitat, method, scale=1):
        density = pm.Normal("slope") * scale * habitat.covariates["forest"].to_numpy()
        detection = scr.Detection(sigma=pm.Normal("log_sigma", 4, 0.5))
        return scr.closed_model(
            survey, habitat, density=density, detection=detection, method=method
        )

    assert_same_answers(fit, scr.load(path, build))
    assert scr.load(path, fit[1])[1] is fit[1]
    with pytest.raises(scr.ModelError, match="another model"):
        scr.load(path, lambda survey, habitat, method: build(survey, habitat, method, 2))
    with pytest.raises(scr.ModelError, match="another model"):
        scr.load(path, programs.MODELS["scdl"]())


def test_a_term_added_to_a_model_is_not_lost_in_silence(tmp_path):
    idata, model = stored_fit("scdl")
    with model:
        pm.Potential("belief", -model["sigma"] / 10)
    with pytest.raises(scr.ModelError, match="'belief'"):
        scr.load(scr.save(tmp_path / "fit.nc", idata, model))


def test_a_likelihood_fit_and_its_priors_are_kept(tmp_path):
    model = programs.MODELS["own_priors"]()
    table = scr.fit_mle(model)
    loaded, rebuilt = scr.load(scr.save(tmp_path / "fit.nc", table, model))
    assert loaded.equals(table) and loaded.attrs == table.attrs
    assert "Gamma(2, 20)" in rebuilt.str_repr() and "Uniform(0, 300)" in rebuilt.str_repr()
    xr.testing.assert_identical(scr.abundance(loaded, rebuilt), scr.abundance(table, model))


def test_priors_keep_their_density():
    priors = [
        pm.Uniform.dist(0, 3),
        pm.Gamma.dist(mu=2, sigma=0.5),
        pm.Exponential.dist(3),
        pm.HalfFlat.dist(),
        pm.HalfStudentT.dist(3, 2),
        pm.LogNormal.dist(np.log(5), 1),
        pm.Normal.dist([0, 1], [2, 0.2]),
        pm.Weibull.dist(2, 3),
        pm.TruncatedNormal.dist(1, 2, lower=0),
        pm.Truncated.dist(pm.Gamma.dist(2, 3), upper=4),
        pm.Mixture.dist([0.3, 0.7], [pm.Gamma.dist(2, 3), pm.LogNormal.dist(1, 1)]),
        pm.NormalMixture.dist([0.3, 0.7], [0, 1], [1, 2]),
        pm.MvNormal.dist([0, 1], [[1, 0.5], [0.5, 2]]),
        pm.Dirichlet.dist([2, 5]),
    ]
    for prior in priors:
        value, other = np.array([0.3, 0.7]), again(prior)
        logps = [pm.logp(x, value).eval(mode=Mode("py", None)) for x in (prior, other)]
        assert (logps[0] == logps[1]).all() and other.type == prior.type, prior
    with pytest.raises(Unsavable):
        again(pm.CustomDist.dist(logp=lambda value: -value))


def test_tables_keep_their_types():
    table = pd.DataFrame(
        {
            "text": ["<é>", None, "b"],
            "mixed": pd.Series(["a", 2, np.nan], dtype=object),
            "level": pd.Categorical(["z", None, "a"], ["z", "a"], ordered=True),
            "cut": pd.cut([1.0, 2.0, 3.0], 2),
            "whole": pd.array([1, None, 3], "Int64"),
            "when": pd.to_datetime(["2020-01-01", None, "2021-06-01"]),
            "zoned": pd.to_datetime(["2020-01-01", None, "2021-06-01"]).tz_localize("Europe/Oslo"),
            3: [True, False, True],
        },
        index=[4, 2, 9],
    )
    pd.testing.assert_frame_equal(again(table), table)
    pd.testing.assert_frame_equal(again(table[:0]), table[:0])
    assert again(table[[]]).shape == (3, 0)


def test_a_clipped_habitat_keeps_its_outline_and_a_survey_its_warnings():
    traps = scr.Detectors([(0, 0), (100, 0)])
    with pytest.warns(scr.SCRWarning, match="repeated"):
        survey = scr.Survey(traps, {"individual": ["a", "a"], "detector": [1, 1]})
    habitat = scr.Habitat.around(survey, 300, 50, within=shapely.Point(0, 0).buffer(220))
    other, (one, two) = again([survey, [habitat, habitat]])
    assert other.warnings == survey.warnings and "repeated" in other.warnings[0]
    assert one is two and one.land.equals(habitat.land) and one.table.equals(habitat.table)
    assert other.table.equals(survey.table)


def test_damage_anywhere_is_an_error(path):
    whole = path.read_bytes()
    places = np.linspace(0, len(whole) - 100, 12).astype(int)
    damaged = [whole[:at] for at in places[:-1]]
    damaged += [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(scr.DataError, match="damaged"):
            scr.load(path)


def test_other_files_are_refused_by_name(fit, path, tmp_path):
    with pytest.raises(scr.DataError, match="holds no model"):
        scr.load(STORED / "scdl.nc")
    with pytest.raises(scr.DataError, match="Check the path"):
        scr.load(tmp_path / "none.nc")
    with pytest.raises(scr.DataError, match="no folder"):
        scr.save(tmp_path / "none" / "fit.nc", *fit)
    with pytest.raises(scr.ModelError, match="another model"):
        scr.save(path, fit[0], programs.MODELS["scdl"]())
    tree = xr.load_datatree(path)
    tree.to_netcdf(tmp_path / "copy.nc")
    assert scr.load(tmp_path / "copy.nc")[0]["posterior"].equals(fit[0]["posterior"])
    tree["posterior"]["D"] = tree["posterior"]["D"] * 2
    tree.to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(scr.DataError, match="was changed"):
        scr.load(tmp_path / "edited.nc")
    tree["pymc_scr"].attrs["format"] += 1
    tree.to_netcdf(tmp_path / "later.nc")
    with pytest.raises(scr.DataError, match="Upgrade"):
        scr.load(tmp_path / "later.nc")


@pytest.mark.parametrize(
    "change",
    [
        {"factory": "write_secr"},
        {"objects": [["Path", {}]]},
        {"arguments": {"density": "~ open('ran', 'w')"}},
        {"arguments": {"density": "~ `open`('ran', 'w')"}},
    ],
)
def test_a_file_can_name_only_models_data_and_formulas(path, change, monkeypatch):
    monkeypatch.chdir(path.parent)
    idata, specification, content = netcdf.read_file(path)
    arguments = specification["arguments"] | change.get("arguments", {})
    netcdf.write_file(path, idata, specification | change | {"arguments": arguments}, content)
    with pytest.raises((scr.DataError, scr.ModelError)):
        scr.load(path)
    assert [each.name for each in path.parent.iterdir()] == ["fit.nc"]


def test_the_old_file_is_whole_until_the_new_one_is(fit, path, monkeypatch):
    old, write = path.read_bytes(), xr.DataTree.to_netcdf

    def interrupted(tree, draft, **options):
        write(tree, draft, **options)
        assert path.read_bytes() == old  # as a kill at this moment would leave it
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scr.save(path, *fit)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == old
