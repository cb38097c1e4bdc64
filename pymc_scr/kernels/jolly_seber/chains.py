"""The forward and backward passes along each known animal's life.

A *chain* is one animal under one class. It has a *link* for each session from the first in which
the animal is known to the last, and one more for the place of its recovery. A link multiplies up
to three of the shared fields and one window, on a box of the lattice.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..histories.emissions import NodeWindows
from ..jit import inline, kernel, routine
from ..simd import WIDTH
from .boxes import BREADTH, COLUMN, HEIGHT, ROW, carried
from .moves import MoveTables

NONE = -1
_LEAST_TOTAL = 1e-250


class Links(NamedTuple):
    starts: Ints  # by chain
    factors: Ints  # by link: three fields, or NONE
    window: Ints  # or NONE
    move: Ints  # the row of dispersal that leads to it


class Patches(NamedTuple):
    """Windows, with where their packets lie on the lattice."""

    windows: NodeWindows
    row: Ints  # by packet of the mesh
    column: Ints


class Marginals(NamedTuple):
    """Values on each link's box, one box after another."""

    boxes: Ints
    starts: Ints
    values: Floats


@routine
def _window_box(patches: Patches, window: int, least: float, box: Ints) -> None:
    windows, low, high, left, right = patches.windows, 2**30, 0, 2**30, 0
    for step in range(windows.starts[window], windows.starts[window + 1]):
        row, column = patches.row[windows.packets[step]], patches.column[windows.packets[step]]
        for lane in range(WIDTH):
            if windows.values[step * WIDTH + lane] > least:
                low, high = min(low, row), max(high, row)
                left, right = min(left, column + lane), max(right, column + lane)
    low, left = min(low, high), min(left, right)
    box[ROW], box[COLUMN], box[HEIGHT], box[BREADTH] = low, left, high - low + 1, right - left + 1


@routine
def _box_between(one: Ints, other: Ints, reach: float, size: Any, box: Ints) -> None:
    """Around the middles of two boxes, as far as either spreads in moves of this reach."""
    for axis in range(2):
        middles = one[axis] + (one[axis + 2] - 1) / 2, other[axis] + (other[axis + 2] - 1) / 2
        half = math.hypot(max(one[axis + 2], other[axis + 2]) / 2, reach)
        box[axis] = max(math.ceil(min(middles) - half), 0)
        box[axis + 2] = min(math.floor(max(middles) + half) + 1, size[axis]) - box[axis]


@kernel
def link_boxes(links: Links, patches: Patches, least: Floats, reach: Ints, size: Any) -> Ints:
    """Each link's box. `least` is, by chain, the smallest value of a window that matters."""
    boxes = np.zeros((len(links.window), 4), dtype=np.int64)
    for chain in range(len(least)):
        first, stop, farthest = links.starts[chain], links.starts[chain + 1], 0
        for link in range(first, stop):
            farthest = max(farthest, reach[links.move[link]])
            if links.window[link] != NONE:
                _window_box(patches, links.window[link], least[chain], boxes[link])
        for link in range(first, stop):
            before = after = link
            while before >= first and links.window[before] == NONE:
                before -= 1
            while after < stop and links.window[after] == NONE:
                after += 1
            if before < first and after == stop:
                boxes[link, HEIGHT], boxes[link, BREADTH] = size
            elif before != link:
                before = after if before < first else before
                after = before if after == stop else after
                spread = farthest * math.sqrt(min(abs(link - before), abs(after - link)))
                _box_between(boxes[before], boxes[after], spread, size, boxes[link])
    return boxes


@inline
def _lanes_in_box(patches: Patches, step: int, box: Ints) -> tuple[int, int, int, int]:
    """A packet's row in a box, its first column there, and the run of its lanes that is inside."""
    packet = patches.windows.packets[step]
    row, column = patches.row[packet] - box[ROW], patches.column[packet] - box[COLUMN]
    stop = min(WIDTH, box[BREADTH] - column) if 0 <= row < box[HEIGHT] else 0
    return row, column, max(0, -column), stop


@routine
def _fill_weights(
    links: Links, link: int, box: Ints, fields: Floats, patches: Patches, weights: Floats
) -> None:
    window, windows = links.window[link], patches.windows
    level = 1.0 if window == NONE else 0.0
    for y in range(box[HEIGHT]):
        own = weights[y]
        for x in range(len(own)):
            own[x] = level
    if window != NONE:
        for step in range(windows.starts[window], windows.starts[window + 1]):
            row, column, first, stop = _lanes_in_box(patches, step, box)
            for lane in range(first, stop):
                weights[row, column + lane] = windows.values[step * WIDTH + lane]
    for field in links.factors[link]:
        for y in range(0 if field == NONE else box[HEIGHT]):
            line, own = fields[field, box[ROW] + y, box[COLUMN] :], weights[y]
            for x in range(len(own)):
                own[x] *= line[x]


@kernel
def on_box(marginals: Marginals, values: Floats, link: int) -> Floats:
    """One link's part of values that are laid out as the marginals' are."""
    box = marginals.boxes[link]
    own = values[marginals.starts[link] : marginals.starts[link + 1]]
    return own.reshape((box[HEIGHT], box[BREADTH]))


@kernel
def forward(
    links: Links, fields: Floats, patches: Patches, tables: MoveTables, ahead: Marginals
) -> tuple[Floats, Floats]:
    """Each chain's log-likelihood, and each link's weights over their forward total.

    Fills `ahead` with the distribution of each link's centre, given the links up to it.
    """
    logs, all_weights = np.zeros(len(links.starts) - 1), np.empty(len(ahead.values))
    for chain in range(len(logs)):
        for link in range(links.starts[chain], links.starts[chain + 1]):
            box = ahead.boxes[link]
            here, weights = on_box(ahead, ahead.values, link), on_box(ahead, all_weights, link)
            _fill_weights(links, link, box, fields, patches, weights)
            if link == links.starts[chain]:
                moved, shift = np.ones(here.shape), 0.0
            else:
                last, move = on_box(ahead, ahead.values, link - 1), links.move[link]
                moved, _, shift = carried(last, ahead.boxes[link - 1], box, tables, move, 0)
            prior, own, filtered = moved.ravel(), weights.ravel(), here.ravel()
            total = np.dot(prior, own)
            if not total > _LEAST_TOTAL:
                logs[chain] = -np.inf
                break
            for at in range(len(own)):
                own[at] *= 1 / total
                filtered[at] = prior[at] * own[at]
            logs[chain] += math.log(total) + shift
            if links.window[link] != NONE:
                logs[chain] += patches.windows.log_scale[links.window[link]]
    return logs, all_weights


@kernel
def backward(
    links: Links, tables: MoveTables, ahead: Marginals, all_weights: Floats, scales: Floats
) -> tuple[Floats, Floats]:
    """Each link's posterior times its chain's scale, and the gradient by log dispersal."""
    values, by_dispersal = np.zeros(len(ahead.values)), np.zeros(len(tables.reach))
    for chain in range(len(scales)):
        first, last = links.starts[chain], links.starts[chain + 1] - 1
        if scales[chain] == 0:
            continue
        behind = np.ones(on_box(ahead, values, last).shape)
        for link in range(last, first - 1, -1):
            box, span = ahead.boxes[link], slice(ahead.starts[link], ahead.starts[link + 1])
            here, posterior, weights = ahead.values[span], values[span], all_weights[span]
            after, scale = behind.ravel(), scales[chain]
            for at in range(len(after)):
                posterior[at] = here[at] * after[at] * scale
                after[at] *= weights[at]
            if link > first:
                move, before = links.move[link], on_box(ahead, ahead.values, link - 1)
                behind, sloped, _ = carried(behind, box, ahead.boxes[link - 1], tables, move, 1)
                by_dispersal[move] += scales[chain] * np.dot(before.ravel(), sloped.ravel())
    return values, by_dispersal


@kernel
def add_adjoints(
    links: Links,
    fields: Floats,
    patches: Patches,
    posterior: Marginals,
    by_fields: Floats,
    by_windows: Floats,
) -> None:
    """From each link's posterior, add to the cotangents of its fields and of its window's log."""
    windows = patches.windows
    for link in range(len(links.window)):
        box, window = posterior.boxes[link], links.window[link]
        here = on_box(posterior, posterior.values, link)
        for field in links.factors[link]:
            for y in range(0 if field == NONE else box[HEIGHT]):
                line, own = by_fields[field, box[ROW] + y, box[COLUMN] :], here[y]
                values = fields[field, box[ROW] + y, box[COLUMN] :]
                for x in range(len(own)):
                    line[x] += own[x] / (values[x] + 1e-300)
        if window != NONE:
            for step in range(windows.starts[window], windows.starts[window + 1]):
                row, column, first, stop = _lanes_in_box(patches, step, box)
                for lane in range(first, stop):
                    by_windows[step * WIDTH + lane] += here[row, column + lane]
