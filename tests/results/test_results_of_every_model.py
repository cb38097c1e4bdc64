"""Each result holds together under each kind of closed model."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from numpy.testing import assert_allclose

import pymc_scr as scr
from pymc_scr.models.frame import frame_of

PLACES = np.array([(x, y) for x in range(0, 500, 100) for y in range(0, 500, 100)], dtype=float)
# Read as mathematics, this would stop Matplotlib.
AWKWARD = r"$\notacommand$"


def simulated(layout, habitat=None, **truth):
    habitat = habitat or scr.Habitat.around(layout, buffer=400, spacing=50)
    truth = {"density": 100, "lambda0": 0.5, "sigma": 55, "occasions": 3, "random_seed": 1} | truth
    return scr.simulate(layout, habitat, **truth), habitat


def traps(kind="proximity", **options):
    return scr.closed_model(*simulated(scr.Detectors(PLACES, kind)), **options)


def windows():
    layout = scr.Windows(np.repeat(PLACES, 2, axis=1) + np.array([-50, 50, -50, 50]), "exclusive")
    habitat = scr.Habitat.around(layout, buffer=400, spacing=200)
    return scr.closed_model(*simulated(layout, habitat, lambda0=4e-5))


def sessions():
    """Their own traps and habitats, out of step with each other, and one with no captures."""
    layouts = {
        name: scr.Detectors(PLACES + 737 * at) for at, name in enumerate([AWKWARD, "a", "b"])
    }
    made = {name: simulated(layout) for name, layout in layouts.items()}
    rows = pd.concat([made[name][0].table.assign(session=name) for name in (AWKWARD, "a")])
    survey = scr.Survey(layouts, rows.reset_index(drop=True), 3)
    return scr.closed_model(survey, {name: habitat for name, (_, habitat) in made.items()})


MODELS = {
    "scdl": lambda: traps(method="scdl"),
    "categorical": lambda: traps(method=scr.Augmentation(centres="categorical")),
    "less": lambda: traps(method=scr.Augmentation(less=scr.LESS())),
    "behaviour": lambda: traps(
        "multi", detection=scr.Detection("power", p0="~ caught_here_before", kappa=2.5)
    ),
    "windows": windows,
    "sessions": sessions,
    "plain": traps,
}


@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore:Part of region")
@pytest.mark.parametrize("name", MODELS)
def test_results_add_up(name, quick_fit):
    model = MODELS[name]()
    if name == "plain":
        # Any of PyMC's steps will do, and this mode spares the test PyMC's compile time.
        step = pm.Slice(model=model, compile_kwargs={"mode": "FAST_COMPILE"})
        idata = pm.sample(30, tune=10, chains=1, model=model, step=step, random_seed=1, quiet=True)
    else:
        idata = quick_fit(model, draws=30, chains=1, tune=20)
    n, d = idata.posterior["N"], idata.posterior["D"]

    surface = scr.density_surface(idata, model, draws=4)
    totals = (surface * surface["area"]).sum(("y", "x"))
    assert_allclose(totals["realised"], n.mean(("chain", "draw")))
    assert_allclose(
        totals["expected"] / surface["area"].sum(("y", "x")), d.mean(("chain", "draw")), 1e-6
    )
    use = scr.space_use(idata, model, draws=4)
    kept = (use["space_use"] * use["area"]).sum(("y", "x")) / totals["realised"]
    assert ((kept > 0.8) & (kept < 1)).all()
    halves = [shapely.box(-1e4, -1e4, 210, 1e4), shapely.box(210, -1e4, 1e4, 1e4)]
    assert (scr.abundance(idata, model, halves)["N"].sum("region") == n).all()
    assert_allclose(scr.centre_maps(idata, model, draws=4)["probability"].sum(("y", "x")), 1)
    assert_allclose(scr.predict(idata, model)["D"].mean(), d.mean())

    detected = frame_of(model).population.counts.sum()
    expected = (scr.effective_area(idata, model) * d).mean(("chain", "draw")).sum()
    assert abs(expected - detected) < np.sqrt(detected)
    assert scr.loo(idata, model).n_data_points == detected
    assert 100 < scr.suggest_buffer(idata, model) < 400
    assert scr.goodness_of_fit(idata, model, 20)["p"].between(0, 1).all()
    if name in ("windows", "sessions"):
        for axes in (
            scr.plot_density(surface, model),
            scr.plot_space_use(use),
            scr.plot_centres(idata, model, model.coords["individual"][:2], draws=2),
            scr.plot_detection(idata, model),
        ):
            np.ravel(axes)[0].figure.savefig(io.BytesIO(), dpi=20)
    if name == "sessions":
        one = scr.density_surface(idata, model, session="a", draws=4)
        assert one["realised"].dims == ("y", "x")
        assert_allclose(one["x"], frame_of(model).population.habitats[1].x)
