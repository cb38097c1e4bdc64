import subprocess
import sys

import matplotlib.image
import pandas as pd
import pytest
import xarray as xr

import pymc_scr as scr
from pymc_scr.__main__ import main

REOPEN = """
import sys, xarray as xr, pymc_scr as scr

idata = xr.open_datatree(sys.argv[1] + "/fit.nc")
scr.summary(idata).to_csv(sys.argv[1] + "/summary.csv")
model = scr.examples.model()
scr.density_surface(idata, model, draws=10).to_netcdf(sys.argv[1] + "/surface.nc")
scr.centre_maps(idata, model, draws=2).to_netcdf(sys.argv[1] + "/centres.nc")
"""


def example_model(survey, habitat):
    return scr.closed_model(survey, habitat, density="~ forest", detection=scr.Detection(p0="~ 1"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    scr.examples.fit()[0].to_netcdf(folder / "fit.nc")
    return folder


def test_a_new_process_gives_the_same_summary_and_maps(folder, request):
    subprocess.run([sys.executable, "-c", REOPEN, folder], check=True, cwd=request.config.rootpath)
    idata, model = scr.examples.fit()
    reread = pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(reread, scr.summary(idata))
    surface = xr.load_dataset(folder / "surface.nc")
    xr.testing.assert_allclose(surface, scr.density_surface(idata, model, draws=10), rtol=1e-9)
    assert surface.attrs == {"unit": "m", "spacing": 25}
    centres = xr.load_dataset(folder / "centres.nc")
    xr.testing.assert_allclose(centres, scr.centre_maps(idata, model, draws=2), rtol=1e-9)


def test_another_model_is_an_error(folder):
    idata, (survey, habitat) = xr.load_datatree(folder / "fit.nc"), scr.examples.survey()
    forest, same = habitat.covariates["forest"], {"density": "~ forest"}
    others = [
        example_model(scr.Survey(survey.detectors, survey.table[1:], 5), habitat),
        example_model(survey, habitat.with_covariates(forest=forest**2)),
        example_model(survey, scr.Habitat(habitat.table[1:])),
        scr.closed_model(survey, habitat, detection=scr.Detection(p0="~ 1")),
        scr.closed_model(survey, habitat, detection=scr.Detection("exponential", p0="~ 1"), **same),
    ]
    results = (scr.density_surface, scr.centre_maps, scr.space_use, scr.abundance, scr.predict)
    results += (scr.effective_area, scr.suggest_buffer, scr.goodness_of_fit, scr.loo)
    for model in others:
        for result in results:
            with pytest.raises(scr.ModelError, match="another model"):
                result(idata, model)


def test_a_fit_with_no_fingerprint_is_checked_by_what_it_stores(folder):
    idata, (survey, habitat) = xr.load_datatree(folder / "fit.nc"), scr.examples.survey()
    del idata["posterior"].attrs["pymc_scr_fingerprint"]
    scr.predict(idata, example_model(survey, habitat))
    exponential = scr.Detection("exponential", p0="~ 1")
    for model in (
        example_model(survey, scr.Habitat(habitat.table[100:])),
        scr.closed_model(survey, habitat, density="~ forest", detection=exponential),
        scr.closed_model(
            survey, habitat, density="~ forest + x", detection=scr.Detection(p0="~ 1")
        ),
    ):
        with pytest.raises(scr.ModelError, match="another model"):
            scr.predict(idata, model)


def test_a_later_format_is_an_error(folder):
    idata = xr.load_datatree(folder / "fit.nc")
    idata["posterior"].attrs["pymc_scr_format"] += 1
    with pytest.raises(scr.ModelError, match="Upgrade"):
        scr.summary(idata)


def test_the_demo_recovers_the_truth_and_saves_a_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    start = next(at for at, line in enumerate(lines) if line[:1] == ["truth"])
    rows = {name: list(map(float, values)) for name, *values in lines[start + 1 : start + 6]}
    assert list(rows) == ["N", "D", "density_coef[forest]", "p0", "sigma"]
    assert all(abs(mean - truth) < 3 * sd for truth, mean, sd, *_ in rows.values())
    assert matplotlib.image.imread(tmp_path / "density_map.png").std() > 0.1
