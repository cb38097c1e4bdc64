"""How precision grows with the number of detectors."""

import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

import pandas as pd
from rich.progress import track

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, SCRWarning
from .choice import optimize
from .comparison import compare
from .fisher import OPTIMISTIC

MOST_SIZES = 1_000


def cv_curve(
    candidates: Detectors,
    habitat: Habitat,
    n_detectors: Iterable[int],
    *,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Optimise a layout for each number of detectors, to see how many a target CV needs.

    Parameters
    ----------
    candidates : Detectors
    habitat : Habitat
    n_detectors : list of int
    progressbar : bool
    **options
        The other arguments of `optimize`.

    Returns
    -------
    pandas.DataFrame
        The table of `compare`, which `plot_cv` draws, with each `design` in a last column.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> candidates, habitat = scr.examples.grid(20, 50)
    >>> guess = dict(density=60, lambda0=1, sigma=75, thoroughness=0.1, random_seed=1)
    >>> curve = scr.design.cv_curve(candidates, habitat, [10, 30], progressbar=False, **guess)
    >>> curve["few_recaptures"].tolist()
    [True, False]
    """
    given = list(islice(n_detectors, MOST_SIZES + 1)) if isinstance(n_detectors, Iterable) else []
    if len(given) > MOST_SIZES:
        raise ModelError(f"n_detectors lists too many numbers; the limit is {MOST_SIZES:,}.")
    sizes = list(dict.fromkeys(given))
    if not sizes:
        raise ModelError("n_detectors must be a list of numbers, such as [20, 40, 60].")
    designs = {}
    # The largest comes first, as it is the likeliest to be refused.
    ordered = sorted(sizes, reverse=True)
    with warnings.catch_warnings():
        # The table has a column for this.
        warnings.filterwarnings("ignore", f".*{OPTIMISTIC}", SCRWarning)
        for size in track(ordered, "Layouts", transient=True, disable=not progressbar):
            designs[size] = optimize(candidates, habitat, size, progressbar=False, **options)
    designs = {size: designs[size] for size in sizes}
    return compare(designs).assign(design=list(designs.values())).reset_index(drop=True)
