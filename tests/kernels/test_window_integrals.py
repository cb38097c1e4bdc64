"""A window's hazard against a sum over a fine grid, for short tails and long."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scr as scr

SIGMA = 20.0


def hazard_function(side):
    plot = scr.Windows({"xmin": [0], "xmax": [side], "ymin": [0], "ymax": [side]})
    survey = scr.Survey(plot, {"individual": ["a"], "x": [side / 3], "y": [side / 3]})
    centre, kappa = pt.tensor(shape=(1, 2)), pt.scalar()
    histories = scr.CaptureHistories.dist(
        survey, centre, lambda0=1e-3, sigma=SIGMA, kappa=kappa, function="power", tolerance=1e-12
    )
    hazard = -pm.logp(histories, np.zeros((1, 2, 5)))[0]
    return pm.compile([centre, kappa], [hazard, pt.grad(hazard, kappa)], mode="FAST_COMPILE")


@pytest.mark.parametrize("side", [2.0, 40.0, 400.0])
def test_the_power_functions_integral_and_its_slope_by_kappa(side):
    hazard, steps = hazard_function(side), (np.arange(500) + 0.5) * side / 500
    for kappa in 0.1, 0.25, 0.5, 0.8, 0.99, 1.0, 1.3, 2.0, 4.0:
        for x in side / 2, side, side + SIGMA:
            centre = [[x, side / 2]]
            g = np.exp(-((np.hypot(steps[:, None] - x, steps - side / 2) / SIGMA) ** kappa))
            value, slope = hazard(centre, kappa)
            assert value == pytest.approx(1e-3 * g.mean() * side**2, rel=0.005), (kappa, x)
            if kappa != 1.0:  # where the two fits meet
                ahead, behind = (hazard(centre, kappa + step)[0] for step in (1e-4, -1e-4))
                assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-4, abs=1e-6 * value)
