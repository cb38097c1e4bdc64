"""A formula's coefficients as variables: under the default prior, the user's, or some of each."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from ...kernels.arrays import Floats
from ...ops.base import Tensor
from .columns import storable
from .priors import RAW, Priors, Starts, add_dimension, add_prior


def term_labels(name: str, terms: Sequence[str]) -> list[str]:
    """What fits call these terms of a parameter, and so what their priors are called."""
    return [f"{name}_coef[{term}]" for term in terms]


def given_priors(name: str, terms: Sequence[str], priors: Priors) -> list[str]:
    """The names of the user's priors on these coefficients: on all at once, or on one."""
    return [label for label in (f"{name}_coef", *term_labels(name, terms)) if label in priors]


def by_term(
    name: str,
    terms: Sequence[str],
    shift: Floats,
    scale: Floats,
    priors: Priors,
    guess: Floats,
    starts: Starts,
) -> Tensor:
    """Coefficients of which some have a prior of their own, to start from `guess`.

    The others have any prior given for all of them. Or else they have the default,
    ``shift + scale @ normal``, conditional on those. So an intercept still follows a slope.
    """
    labels, whole = term_labels(name, terms), f"{name}_coef"
    own = [at for at, label in enumerate(labels) if label in priors]
    rest = [at for at, label in enumerate(labels) if label not in priors]
    given, names = [], [storable(label) for label in labels]
    for at in own:
        variable = names[at] + "_" * names[:at].count(names[at]) + RAW
        given.append(add_prior(variable, priors[labels[at]], label=labels[at]))
        starts[variable] = guess[at]
    values, order, size = pt.stack(given), own + rest, len(own)
    if not rest:
        return values
    dim = add_dimension(f"{name}_other_term", [terms[at] for at in rest])
    if whole in priors:
        others = add_prior(whole + RAW, priors[whole], dim, label=whole)
        starts[whole + RAW] = guess[rest]
    else:
        # The Cholesky factor of the covariance, without squaring its condition number.
        factor = np.linalg.qr(scale[order].T, mode="r").T
        factor *= np.sign(np.diag(factor))
        starts[name + RAW] = solve_triangular(factor, (guess - shift)[order], lower=True)[size:]
        slopes = solve_triangular(factor[:size, :size].T, factor[size:, :size].T).T
        others = shift[rest] + slopes @ (values - shift[own])
        others += factor[size:, size:] @ pm.Normal(name + RAW, dims=dim)
    return pt.concatenate([values, others])[np.argsort(order)]


def add_coefficients(
    name: str,
    terms: Sequence[str],
    shift: Floats,
    scale: Floats,
    priors: Priors,
    theta: Floats,
    starts: Starts,
) -> Tensor:
    """Add `{name}_coef`, whose default prior is ``shift + scale @ normal``, to start from theta."""
    if not terms:
        return pt.zeros(0)
    dim, whole, guess = add_dimension(f"{name}_term", terms), f"{name}_coef", shift + scale @ theta
    if set(given_priors(name, terms, priors)) - {whole}:
        coefficients = by_term(name, terms, shift, scale, priors, guess, starts)
    elif whole in priors:
        starts[whole] = guess
        return add_prior(whole, priors[whole], dim)
    else:
        coefficients = shift + scale @ pm.Normal(name + RAW, dims=dim)
        starts[name + RAW] = theta
    return pm.Deterministic(whole, coefficients, dims=dim)
