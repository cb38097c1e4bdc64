"""Detection functions, responses, covariates by occasion and least cost: estimates and CPU time.

Run ``python -m benchmarks.peers.detection FOLDER``, where the folder holds `peers`. The estimates
are secr 5.3.0's, but for `detector_caught_before`, which is from a separate NumPy likelihood. The
deermice are V. H. Reid's, in Otis et al. (1978); the other surveys are simulated.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_scr as scr
from benchmarks.measure import gradient_milliseconds, peak_megabytes


class Row(NamedTuple):
    data: str
    label: str
    detection: scr.Detection
    estimates: dict[str, float]  # with the baseline and σ on their natural scales


def _sloped(data: str, term: str, density: float, base: float, sigma: float, slope: float) -> Row:
    estimates = {"D": density, "lambda0": base, "sigma": sigma, f"lambda0_coef[{term}]": slope}
    return Row(data, term, scr.Detection(lambda0=f"~ {term}"), estimates)


ROWS = (
    _sloped("deermouse", "caught_last", 905.607, 0.107489, 21.9008, 0.161488),
    _sloped("deermouse", "caught_here_last", 870.234, 0.0936643, 23.6004, 1.68213),
    _sloped("deermouse", "detector_caught_last", 880.377, 0.0992542, 22.3176, 0.647959),
    _sloped("deermouse", "detector_caught_before", 881.902, 0.0901094, 22.4499, 0.624798),
    Row(
        "deermouse",
        "hazardrate",
        scr.Detection("hazardrate", p0="~ 1"),
        {"D": 932.029, "p0": 0.209793, "sigma": 14.6272, "kappa": 3.34946},
    ),
    _sloped("time_varying", "bait", 507.079, 0.220844, 31.6024, 0.407441),
    Row(
        "least_cost",
        "cost",
        scr.Detection(cost="~ cost"),
        {"D": 359.213, "lambda0": 0.263451, "sigma": 37.8663, "cost_coef[cost]": 0.762544},
    ),
)


def model_of(data: Path, name: str, detection: scr.Detection, on_cells: bool) -> pm.Model:
    """With nodes on the cell centres, as in secr, or where they are by default."""
    folder, kind = data / "peers" / name, "multi" if name == "deermouse" else "proximity"
    survey = scr.Survey(scr.Detectors(folder / "detectors.csv", kind), folder / "detections.csv")
    habitat = scr.Habitat(folder / "habitat.csv", closed=True)
    method = scr.Marginal(spacing=habitat.spacing if on_cells else None)
    return scr.closed_model(survey, habitat, detection=detection, method=method)


def largest_error(data: Path, row: Row, on_cells: bool) -> float:
    found = dict(scr.fit_mle(model_of(data, row.data, row.detection, on_cells)).estimate)
    found.setdefault("lambda0", np.exp(found.get("lambda0_coef[Intercept]", 0.0)))
    return max(abs(found[name] / value - 1) for name, value in row.estimates.items())


def large_landscape() -> pm.Model:
    """100 detectors 2σ apart on 40,000 cells, with a σ of 5 cells."""
    x, y = 100.0 * np.argwhere(np.ones((200, 200))).T
    habitat = scr.Habitat({"x": x, "y": y, "slope": np.sin(x / 900) * np.cos(y / 1300)})
    traps = scr.Detectors(1000 * np.argwhere(np.ones((10, 10))) + 5530.0)
    truth = {"density": 1.5, "sigma": 500, "lambda0": 0.5, "cost": np.exp(habitat.table.slope)}
    survey = scr.simulate(traps, habitat, **truth, occasions=5, random_seed=1)
    return scr.closed_model(survey, habitat, detection=scr.Detection(cost="~ slope"))


def _references(data: Path) -> None:
    print("| survey | model | on the cells | on the default nodes |\n|---|---|---|---|")
    for row in ROWS:
        errors = (f"{largest_error(data, row, on_cells):.3%}" for on_cells in (True, False))
        print(f"| {row.data} | `{row.label}` | {' | '.join(errors)} |")


def _own_functions(data: Path) -> None:
    shape, tail = pm.LogNormal.dist(0.2, 0.3), pm.Gamma.dist(4, 1)
    functions = {
        "built-in exponential": "exponential",
        "`-r`": scr.DetectionFunction("exponential", lambda r: -r),
        "`-r**k`": scr.DetectionFunction("power", lambda r, k: -(r**k), k=shape),
        "`-nu * log1p(r**2)`": scr.DetectionFunction(
            "student", lambda r, nu: -nu * pt.log1p(r**2), nu=tail
        ),
    }
    print(f"\n| survey | {' | '.join(functions)} |\n{'|---' * (1 + len(functions))}|")
    for name in "deermouse", "time_varying":
        models = [model_of(data, name, scr.Detection(each), False) for each in functions.values()]
        spent = np.min([[gradient_milliseconds(x, 0.1) for x in models] for _ in range(3)], axis=0)
        print(f"| {name} | {' | '.join(f'{x:.1f} ({x / spent[0]:.1f}×)' for x in spent)} |")


def main(data: Path) -> None:
    warnings.simplefilter("ignore", scr.SCRWarning)
    _references(data)
    _own_functions(data)
    spent = gradient_milliseconds(large_landscape(), 2)
    print(f"\nlarge landscape: {spent:.0f} ms a gradient, {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
