"""The open model on the field voles: sampler designs, the posterior, and local evaluation."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_scr as scr
from pymc_scr.distributions.encoding import padded
from pymc_scr.inference.convergence import convergence_table
from pymc_scr.inference.fit import Fit
from pymc_scr.models.frame import frame_of
from pymc_scr.ops.cjs import CJSLikelihood
from pymc_scr.steps.flat import without_compiling
from pymc_scr.steps.paths.step import PathStep

from ..harness import QUIETLY, Run, grid
from ..measure import Stopwatch, in_new_process, peak_megabytes
from ..papers.voles_grid import GridLikelihood, sample_grid
from ..papers.voles_model import NIMBLE, PAPER_PRIORS, PAPER_REACH, eleven, voles_model
from ..tables import MISSING, figures, markdown

PAGE = "open-model"
TOLERANCES = (1e-100, 1e-6, 1e-4, 1e-2)
# survival, dispersal, kappa, sigma and log lambda0: each far outside the posterior.
FAR_STARTS = (
    (0.2, 0.5, 0.5, 0.5, -3.0),
    (0.99, 40.0, 4.0, 18.0, 2.0),
    (0.3, 40.0, 4.0, 1.0, 2.0),
    (0.99, 0.5, 0.5, 15.0, -3.0),
)
type Design = Callable[[np.random.Generator], Callable[[], np.ndarray]]


def default(rng: np.random.Generator, **sizes: Any) -> Callable[[], np.ndarray]:
    model = voles_model()
    return lambda: eleven(scr.sample(model, random_seed=rng, **sizes, **QUIETLY))


def far_starts(rng: np.random.Generator, chains: int, **sizes: Any) -> Callable[[], np.ndarray]:
    model = voles_model(priors=PAPER_PRIORS, first_reach=PAPER_REACH)

    def chain(start: Sequence[float]) -> np.ndarray:
        names = (f"{name}_by_level" for name in ("survival", "dispersal", "kappa", "sigma"))
        values = {name: np.full(2, value) for name, value in zip(names, start, strict=False)}
        values["lambda0_coef"] = np.array([start[-1], 0, 0])
        return eleven(
            scr.sample(model, chains=1, initvals=values, random_seed=rng, **sizes, **QUIETLY)
        )

    return lambda: np.concatenate([chain(start) for start in FAR_STARTS[:chains]])


def plain_pymc(rng: np.random.Generator, **sizes: Any) -> Callable[[], np.ndarray]:
    """What ``pm.sample`` picks, spared the compilation of its graph."""
    model = voles_model()

    def run() -> np.ndarray:
        with without_compiling():
            return eleven(pm.sample(model=model, random_seed=rng, quiet=True, **sizes, **QUIETLY))

    return run


def non_centred(rng: np.random.Generator, **sizes: Any) -> Callable[[], np.ndarray]:
    """NUTS on everything. For a standard normal z in the plane, |z|²/2 is exponential."""
    population = frame_of(voles_model()).population
    periods = population.periods
    with pm.Model() as model:
        rows = {
            name: predictor.build({}, np.zeros(predictor.size), {})
            for name, predictor in population.predictors.items()
        }
        first = pm.Uniform("first", -1, 1, shape=(len(periods.starts) - 1, 2))
        first = population.near[periods.starts[:-1]] + first * population.reaches[:, None]
        z = pm.Normal("z", shape=(len(periods.later), 2))
        lengths = pt.exp(rows["dispersal"])[periods.dispersal_row[periods.later]]
        lengths *= pt.sqrt((z**2).sum(axis=1))
        moves = pt.zeros((len(periods.animal), 2))[periods.later].set(z * lengths[:, None] / 2)
        walked = moves.cumsum(0)
        centres = first[periods.animal] + walked - walked[periods.starts[periods.animal]]
        histories = padded(population.detections, len(periods.starts) - 1)
        likelihood = CJSLikelihood(periods, len(population.predictors["survival"].matrix))
        pm.Potential("histories", likelihood.of(rows | {"centres": centres}, histories=histories))
    starts = {"z": np.full((len(periods.later), 2), 0.5)}
    return lambda: eleven(scr.sample(model, random_seed=rng, initvals=starts, **sizes, **QUIETLY))


def on_grid(
    rng: np.random.Generator, draws: int, divisions: int, climbs: int, cutoff: float = np.inf
) -> Callable[[], np.ndarray]:
    likelihood = GridLikelihood(divisions, cutoff)
    return lambda: sample_grid(likelihood, draws, climbs, rng)[None]


def _measured(design: Design, rng: np.random.Generator) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", scr.SCRWarning)
    fit = design(rng)
    with Stopwatch() as time:
        draws = np.moveaxis(fit(), -1, 0)
    table = convergence_table(list(NIMBLE), draws).rename_axis("parameter").reset_index()
    table = table.assign(mean=draws.mean(axis=(1, 2)), sd=draws.std(axis=(1, 2)))
    size = f"{draws.shape[1]} × {draws.shape[2]:,}"
    return table.assign(cpu=time.cpu, megabytes=peak_megabytes(), draws=size).to_dict("records")


def _warm_up() -> None:
    default(np.random.default_rng(0), draws=1, tune=0, chains=1)()


def measure(design: Design, is_apart: bool, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Run a design; in a new process, if its memory is to be its own."""
    if not is_apart:
        return _measured(design, rng)
    _warm_up()  # fills the kernels' disk cache
    return in_new_process(_measured, design, rng)


def local_evaluation(draws: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """The cost and the error of each tolerance, at the same draws from the posterior."""
    fitted, rows, logliks = voles_model(), [], []
    idata = scr.sample(fitted, draws, tune=draws, chains=1, random_seed=rng, **QUIETLY)
    states = list(Fit.of(idata, fitted).parameters())
    for tolerance in TOLERANCES:
        model = voles_model(tolerance=tolerance)
        kernel, step = (
            frame_of(model).population.kernel,
            PathStep([model["centres"]], model=model, rng=rng),
        )
        ones = np.ones(len(kernel.last_seen))
        with Stopwatch() as gradients:
            values = [kernel.pull_back(own, own["centres"], ones)[0].sum() for own in states]
        with Stopwatch() as sweeps:
            for own in states:
                step.mover.moved(own, own["centres"], 2, rng, np.zeros(len(ones)))
        logliks.append(np.array(values))
        radii = kernel.local.prepare(kernel.periods.detection(states[-1]))[1].cutoffs[:, 1]
        rows.append(
            {
                "tolerance": tolerance,
                "radius": f"{radii.min():.0f} to {radii.max():.0f}",
                "gradient": 1000 * gradients.cpu / draws,
                "sweep": 500 * sweeps.cpu / draws,
                "error": float(np.abs(logliks[-1] - logliks[0]).max()),
            }
        )
    return rows


def funnel(stretches: bool, draws: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """A simulated survey whose moves are a fifth of σ."""
    traps = scr.Detectors(grid(7, 10), kind="multi")
    truth = {"density": 5000, "survival": 0.85, "dispersal": 1.2, "lambda0": 0.5, "sigma": 6}
    habitat = scr.Habitat.around(traps, buffer=25, spacing=5)
    survey = scr.simulate_open(traps, habitat, times=range(4), occasions=4, random_seed=1, **truth)
    model, options = scr.open_model(survey), {"step_options": {"stretches": stretches}}
    with Stopwatch() as time:
        idata = scr.sample(
            model, draws, tune=min(draws, 100), chains=1, random_seed=rng, **options, **QUIETLY
        )
    return [{"ess": scr.summary(idata).loc["dispersal", "ess_bulk"], "cpu": time.cpu}]


def _designs(run: Run) -> dict[str, Design]:
    def sizes(draws: int, tune: int | None, chains: int = 1) -> dict[str, Any]:
        full = {"draws": draws, "tune": tune, "chains": chains}
        return run.size(full, {"draws": 4, "tune": 1, "chains": 1})

    nodes = run.size(
        {"draws": 400, "divisions": 5, "climbs": 25}, {"draws": 4, "divisions": 1, "climbs": 1}
    )
    return {
        "`scr.sample`": partial(default, **sizes(1000, None, 4)),
        "the same, paper's priors, far starts": partial(far_starts, **sizes(1000, None, 4)),
        "the same, no stretching": partial(
            default, step_options={"stretches": False}, **sizes(1000, None)
        ),
        "`pm.sample`: path step and NUTS": partial(plain_pymc, **sizes(300, 200)),
        "non-centred NUTS": partial(non_centred, **sizes(100, 100)),
        "grid": partial(on_grid, **nodes),
        "grid, 40 m cut-off": partial(on_grid, cutoff=40.0, **nodes),
    }


def _report_designs(run: Run, fits: pd.DataFrame) -> None:
    by_design = {
        name: own.set_index("parameter") for name, own in fits.groupby("scenario", sort=False)
    }
    rows = [
        {
            "design": name,
            "draws": own["draws"].iloc[0],
            "CPU s": own["cpu"].iloc[0],
            "least ESS": figures(own["ess_bulk"].min(), 2),
            "of": own["ess_bulk"].fillna(0).idxmin(),
            "ESS per CPU s": figures(own["ess_bulk"].min() / own["cpu"].iloc[0], 2),
            "largest R-hat": f"{own['r_hat'].max():.3f}".replace("nan", MISSING),
            "MB": figures(own["megabytes"].iloc[0], 2),
        }
        for name, own in by_design.items()
        if "cut-off" not in name
    ]
    run.store(PAGE, "designs", rows)
    columns = {
        "grid, 40 m cut-off": "grid, 40 m cut-off",
        "grid, exact": "grid",
        "pymc_scr, paper's priors": "the same, paper's priors, far starts",
        "pymc_scr, defaults": "`scr.sample`",
    }
    rows = [
        {"parameter": name, "nimble": f"{mean:g} ({sd:g})"}
        | {
            label: f"{figures(own.loc[name, 'mean'])} ({figures(own.loc[name, 'sd'], 2)})"
            for label, design in columns.items()
            if (own := by_design.get(design)) is not None
        }
        for name, (mean, sd) in NIMBLE.items()
    ]
    run.publish(PAGE, "posterior", markdown(rows))


def _report_local(run: Run, fits: pd.DataFrame) -> None:
    groups = fits.groupby("tolerance")
    times, errors = groups[["gradient", "sweep"]].median(), groups["error"].max()
    rows = [
        {
            "`tolerance`": "none" if at == TOLERANCES[0] else f"{at:.0e}",
            "radius, m": "every trap" if at == TOLERANCES[0] else groups["radius"].first()[at],
            "gradient, ms": own["gradient"],
            "gain": f"{times['gradient'].iloc[0] / own['gradient']:.1f}×",
            "sweep of the paths, ms": own["sweep"],
            "its gain": f"{times['sweep'].iloc[0] / own['sweep']:.1f}×",
            "largest error in the log-likelihood": figures(errors[at], 1),
        }
        for at, own in times.iterrows()
    ]
    run.store(PAGE, "local", rows)


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("speed.open_samplers", __doc__, argv, parts=("designs", "local", "funnel"))
    if run.wants("designs"):
        jobs = {name: partial(measure, each, not run.quick) for name, each in _designs(run).items()}
        if run.quick:  # these run the same code as another
            del jobs["the same, no stretching"], jobs["grid, 40 m cut-off"]
        _report_designs(run, run.measure("designs", jobs))
    if run.wants("local"):
        job = {"voles": partial(local_evaluation, run.size(60, 3))}
        _report_local(run, run.measure("local", job, run.size(2, 1)))
    if run.wants("funnel"):
        draws = run.size(1000, 5)
        jobs = {"yes": partial(funnel, True, draws), "no": partial(funnel, False, draws)}
        fits = run.measure("funnel", jobs)
        rows = [
            {"stretching": fit.scenario, "ESS of dispersal": figures(fit.ess, 2)}
            | {"per CPU s": figures(fit.ess / fit.cpu, 2)}
            for fit in fits.itertuples()
        ]
        run.store(PAGE, "funnel", rows)


if __name__ == "__main__":
    main()
