"""How paths stretch as dispersal changes.

Where moves are long next to σ, the centres say much about dispersal and can stay where they are.
Where moves are short, that is a funnel, and they must stretch with it. So each move has a
*resolution*: it stretches in step with dispersal well below that, and hardly at all well above.
"""

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.population.movement import Stretch, stretched_density
from ...kernels.population.path_moves import Draws
from ...kernels.population.survival import CJSKernel
from ...ops.cjs import Paths

NO_STRETCH = -100.0  # as a log resolution


def anchors(paths: Paths, kernel: CJSKernel) -> Floats:
    """Paths stretch about their mean when seen; or about their start, if it is near an edge."""
    periods, first, weights = kernel.periods, paths.first, np.sign(kernel.captures)
    firsts = periods.starts[:-1]
    places, is_hemmed = paths.support_point()[firsts], np.zeros(len(firsts), dtype=bool)
    for corner in 2 * paths.spread * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]):
        log_density = first.space.evaluate(np.zeros(1), places + corner, first.region_of)[0]
        is_hemmed |= np.isinf(log_density)
    weights[is_hemmed[periods.animal]], weights[firsts] = 0.0, 1.0
    return weights / np.add.reduceat(weights, firsts)[periods.animal]


def log_resolutions(shape: float, kernel: CJSKernel, anchor: Floats, draws: Draws) -> Floats:
    """By period: the dispersal at which captures say as much of a move's length as its prior does.

    A move that stretches as dispersal to the power c holds log dispersal with a precision of
    (1 − c)² shape² + c² I, where I is the captures' information on the move's log length. That
    grows as dispersal squared, and this resolution makes the sum least. After the last capture
    I is taken as 0.
    """
    periods, ones, squares = kernel.periods, np.ones(len(anchor)), []
    for rows, centres in draws:
        by_centres = kernel.pull_back(rows, centres, np.ones(len(kernel.last_seen)))[1]["centres"]
        stretch = Stretch(periods.starts, centres, ones, anchor)
        by_log_length = stretched_density(stretch, shape, ones, centres, by_centres)[1]
        squares.append((by_log_length / np.exp(rows["dispersal"])[periods.dispersal_row]) ** 2)
    known = periods.later[~kernel.is_in_doubt[periods.later]]
    row, logs = periods.dispersal_row[known], np.full(len(anchor), np.inf)
    information = np.bincount(row, np.mean(squares, axis=0)[known])[row] / np.bincount(row)[row]
    with np.errstate(divide="ignore"):
        logs[known] = np.fmax(np.log(shape / np.sqrt(information)), NO_STRETCH)
    return logs
