"""Maximum likelihood."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from ..errors import ModelError, noting_warnings, raise_problems, some, warn
from ..io.progress import shows_progress
from ..kernels.arrays import Floats, Parameters
from ..kernels.functions import FUNCTIONS
from ..kernels.optimise import Mode, find_mode, settled, split_directions
from ..models.formulas.links import IDENTITY, LOG, LOGIT
from ..models.formulas.predictor import Quantity
from ..models.formulas.priors import RAW
from ..models.frame import ModelFrame, find_frame
from ..models.likelihood import Likelihood
from ..models.population import WholePopulation
from ..models.survival import LOGLOG
from ..steps.sweep import latent_variables
from .convergence import labelled_draws, reported_names
from .estimates import printed_mle
from .peak import graph_likelihood, is_by_coefficients, record_peak

_Z = ndtri(0.975)
# A quantity with more than this share of its gradient in flat directions is not estimable.
_LEAST_FLAT_SHARE = 0.01
_WIDEST_ERROR = 5.0  # on a log or logit scale: limits that are 20,000 times off either way
_CHECKED_PAIRS = 6  # of draws, at which the nodes and the buffer are checked
_LINKS = {
    "N": LOG,
    "D": LOG,
    "D_mean": LOG,
    "lambda0": LOG,
    "p0": LOGIT,
    "class_share": LOGIT,
    "D_first": LOG,
} | {name: LOG for function in FUNCTIONS.values() for name in function.parameters}


def estimates_table(mode: Mode, quantities: Callable[[Floats], list[Quantity]]) -> pd.DataFrame:
    """Estimates with standard errors and 95% Wald intervals, worked out on each link scale.

    `attrs["unestimable"]` names those that change along a flat direction, which have neither, and
    those whose interval is too wide to mean anything.
    """
    with np.errstate(all="ignore"):
        found = quantities(mode.position)

        def values(step: Floats) -> Floats:
            return np.array([quantity.value for quantity in quantities(mode.position + step)])

        def slopes(steps: Floats) -> Floats:
            rises = [(values(step) - values(-step)) / 2e-4 for step in 1e-4 * steps]
            return np.reshape(rises, (len(steps), len(found)))

        errors = np.full(len(found), np.nan)
        if mode.is_converged:
            curved, flat = split_directions(mode)
            by_error = slopes(curved)
            by_unit = by_error / np.linalg.norm(curved, axis=1, keepdims=True)
            loose, held = (np.linalg.norm(each, axis=0) for each in (slopes(flat), by_unit))
            is_held = loose <= _LEAST_FLAT_SHARE * held
            errors[is_held] = np.linalg.norm(by_error, axis=0)[is_held]
        rows = []
        for (_, link, value), error in zip(found, errors, strict=True):
            estimate, lower, upper = (
                link.inverse(value + _Z * np.array([0.0, -error, error]))
                if error >= 0
                else (link.inverse(value), np.nan, np.nan)
            )
            if link == LOG:
                error = estimate * np.sqrt(np.expm1(error**2))  # that of a log-normal, as in secr
            elif link == LOGIT:
                error *= estimate * (1 - estimate)
            elif link == LOGLOG:
                error *= estimate * np.exp(-value)
            rows.append((estimate, error, lower, upper))
    index = pd.Index([quantity.name for quantity in found], name="parameter")
    table = pd.DataFrame(rows, index=index, columns=["estimate", "se", "lower", "upper"])
    size = len(mode.position)
    unestimable = [
        name
        for (name, link, _), error in zip(found, errors, strict=True)
        if not error <= (np.inf if link == IDENTITY else _WIDEST_ERROR)
    ]
    # One level or variance at a boundary leaves a usable fit. A parameter of the survey does not.
    is_usable = all("[" in name or "_sd_" in name for name in index[np.isnan(errors)])
    table.attrs.update(
        loglik=mode.value,
        n_parameters=size,
        aic=2 * (size - mode.value),
        converged=mode.is_converged and is_usable,
        unestimable=unestimable,
    )
    return table


def maximise(population: WholePopulation) -> tuple[Mode, Likelihood]:
    """The peak of the marginal likelihood of a model made of formulas."""
    raise_problems(population.unestimable({}), "fit_mle", ModelError)
    likelihood = Likelihood(population)
    mode = likelihood.peak()
    if not mode.is_converged:
        # A climb can strand on a plateau, which the default priors keep a first estimate off.
        again = find_mode(likelihood, likelihood.pilot().position)
        mode = again if again.is_converged or again.value > mode.value else mode
    return mode, likelihood


def _maximise_graph(
    model: pm.Model, frame: ModelFrame | None
) -> tuple[Mode, Callable[[Floats], list[Quantity]], Callable[[Floats], Parameters]]:
    """The peak over a model's own variables, for expressions and hand-written models."""
    named = [rv for rv in model.unobserved_RVs if not rv.name.endswith(RAW)]
    rows = frame.rows if frame else {}
    density = graph_likelihood(model, frame, [*named, *rows.values()])

    known = dict(_LINKS)
    if frame:
        own = frame.population.whole().quantities(np.zeros(frame.population.n_coefficients))
        known |= {name: each.link for name, each in frame.predictors.items()}
        known |= {each.name.partition("[")[0]: each.link for each in own}

    def parameters(flat: Floats) -> Parameters:
        return dict(zip(rows, density.extras(flat)[len(named) :], strict=True))

    def quantities(flat: Floats) -> list[Quantity]:
        values = dict(zip((rv.name for rv in named), density.extras(flat), strict=False))
        if frame:
            values["N"] = frame.population.whole().expected_abundance(parameters(flat)).squeeze()
        dims = {
            name: model.named_vars_to_dims.get("D" if frame and name == "N" else name)
            or [f"{name}_{i}" for i in range(x.ndim)]
            for name, x in values.items()
        }
        coords = {name: list(labels) for name, labels in model.coords.items() if labels is not None}
        draw = xr.Dataset(
            {name: (dims[name], x) for name, x in values.items()}, coords
        ).expand_dims(["chain", "draw"])
        labels, draws = labelled_draws(draw, reported_names(draw))
        links = [known.get(label.partition("[")[0], IDENTITY) for label in labels]
        return [
            Quantity(label, link, link.forward(x.item()))
            for label, link, x in zip(labels, links, draws, strict=True)
        ]

    return settled(density, find_mode(density, density.checked_start())), quantities, parameters


@shows_progress
def fit_mle(model: pm.Model | None = None) -> pd.DataFrame:
    """Fit a model by maximum likelihood, with no prior and no Jacobian.

    Parameters
    ----------
    model : pm.Model
        From `jolly_seber_model` or ``closed_model(method="marginal")``, or written by hand with
        no latent centres.

    Returns
    -------
    pandas.DataFrame
        By parameter name: `estimate`, `se`, and the 95% interval `lower` to `upper`. `N` is the
        expected number of animals, and `D` is per km². Its `attrs` hold `loglik`, `aic`,
        `n_parameters`, `converged` and `unestimable`: the parameters that the data do not bound,
        such as D in a session with no detections. A warning names those too. Predictions, maps,
        abundance and checks take it in place of a posterior, and draw from its covariance.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> survey, habitat = scr.examples.survey()
    >>> list(scr.fit_mle(scr.closed_model(survey, habitat)).index)
    ['N', 'D', 'lambda0', 'sigma']
    """
    with noting_warnings() as noted:
        table = _fitted(pm.modelcontext(model))
    table.attrs["warnings"] = noted
    frame = find_frame(pm.modelcontext(model))
    return printed_mle(table, frame.population if frame else None)


def _fitted(model: pm.Model) -> pd.DataFrame:
    frame = find_frame(model)
    population = frame.population.whole() if frame else None
    if latent_variables(model) or model.discrete_value_vars:
        raise ModelError(
            "This model has latent activity centres, which cannot be maximised over. "
            "Build it with method='marginal' for fit_mle, or fit it with scr.sample."
        )
    predictors = frame.predictors.values() if frame else ()
    if any(predictor.design and predictor.design.groups for predictor in predictors):
        raise ModelError("Random effects need a prior. Fit this model with scr.sample.")
    if population and is_by_coefficients(model, frame):
        mode, likelihood = maximise(population)
        mode = settled(likelihood, mode)
        quantities, parameters = population.quantities, likelihood.parameters
    else:
        mode, quantities, parameters = _maximise_graph(model, frame)  # type: ignore[assignment]
    table = estimates_table(mode, quantities)
    if not mode.is_converged:
        warn(
            "The likelihood has no clear peak: it is flat in some direction, or highest at a "
            "boundary. The estimates are unreliable and have no standard errors. Simplify the "
            "model, or use scr.sample with informative priors."
        )
    elif names := table.attrs["unestimable"]:
        warn(
            f"The data do not bound {some(names, 20)}: the likelihood is flat along them, or "
            "highest at a boundary, as for a session, class or level with no detections. Their "
            "estimates are at that boundary or arbitrary, with no usable standard errors or "
            "limits. Merge levels, simplify the model, or use scr.sample with informative priors."
        )
    if frame and population and table.attrs["converged"]:
        record_peak(table, mode, frame)
        table.attrs["n_animals"] = len(population.animal_names)
        table.attrs["data"] = population.data_fingerprint()
        curved = split_directions(mode)[0]
        curved /= np.maximum(np.linalg.norm(curved, axis=1, keepdims=True), 1.0)
        deviates = np.random.default_rng(0).standard_normal((_CHECKED_PAIRS, len(curved)))
        steps = np.vstack([deviates, -deviates]) @ curved
        for message in population.warnings([parameters(mode.position + step) for step in steps]):
            warn(message)
    return table
