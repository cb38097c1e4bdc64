"""Orders a field's sources for the kernel that will sum them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Bools, Floats, Ints, changes, group_ids, ranges, records
from ..simd import WIDTH
from ..tables import FIELD, HALF_X, HALF_Y, STRIPE, Fields, X, Y

# Keeps a stripe's table of profiles within the processor's cache.
_PROFILES_PER_STRIPE = 1024


class Block(NamedTuple):
    """Consecutive sources, with their entries."""

    place: Floats
    sigma_row: Ints
    shape_row: Ints
    term: Ints
    n_entries: Ints
    base_row: Ints
    effort: Floats

    def take(self, order: Ints) -> "Block":
        entries = ranges((np.cumsum(self.n_entries) - self.n_entries)[order], self.n_entries[order])
        by_source = (column[order] for column in self[1:5])
        by_entry = (column[entries] for column in self[5:])
        return type(self)._make([self.place[:, order], *by_source, *by_entry])


def _joined(parts: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0), *parts]).astype(np.int32)


def _cell_list(block: Block) -> tuple[Ints, Ints, tuple[float, ...]]:
    """Bin the sources into squares a few neighbours wide: their order, the bins, their geometry."""
    xy = block.place[[X, Y]].T
    if len(xy) <= 4 * WIDTH:
        return np.arange(len(xy)), np.array([0, len(xy)]), (1, 1, -1e30, -1e30, 2e30)
    distinct = xy[group_ids(*xy.T)[1]]
    corner, extent = xy.min(axis=0), np.ptp(xy, axis=0)
    sample = distinct[:: 1 + len(distinct) // 500]
    gap = np.median(KDTree(distinct).query(sample, k=2)[0][:, 1]) if len(distinct) > 1 else 1.0
    most_cells = 16 * len(xy)
    size = max(4 * gap, math.sqrt(extent.prod() / most_cells), extent.max() / most_cells)
    column, strip = ((xy - corner) / size).astype(np.int64).T
    nx, ny = column.max() + 1, strip.max() + 1
    cell = strip * nx + column
    order = np.argsort(cell, kind="stable")
    return order, np.searchsorted(cell[order], np.arange(nx * ny + 1)), (nx, ny, *corner, size)


def in_cells(blocks: list[Block], start: int) -> tuple[list[Block], Fields]:
    """Order each field as a cell list. Its sources are numbered from `start`."""
    table, ordered, cells, n_cells = np.zeros(len(blocks), dtype=FIELD), [], [], 0
    for index, block in enumerate(blocks):
        order, bins, (nx, ny, *geometry) = _cell_list(block)
        table[index] = (*geometry, start, start + len(order), 0, 0, 0, n_cells, nx, ny)
        ordered.append(block.take(order))
        cells.append(start + bins)
        start, n_cells = start + len(order), n_cells + len(bins)
    none = _joined([])
    unused = np.zeros(0, dtype=STRIPE), none.reshape(0, 2), none, none, none
    return ordered, Fields(table, *unused, _joined(cells))


def in_stripes(blocks: list[Block], start: int) -> tuple[list[Block], Fields]:
    """Order each field in stripes, each in lines, each from left to right."""
    table, ordered = np.zeros(len(blocks), dtype=FIELD), []
    stripes, lines, examples = [np.zeros(0, dtype=STRIPE)], [], []
    profiles, twins = [np.zeros(start, dtype=int)], [np.zeros(start, dtype=int)]
    n_stripes = n_lines = n_examples = 0
    for index, block in enumerate(blocks):
        # A term's scale follows the shape too, so that is part of what a stripe shares.
        width = group_ids(block.sigma_row, block.shape_row, block.term)[0]
        profile = group_ids(width, block.place[X] - block.place[HALF_X], block.place[HALF_X])[0]
        stripe = group_ids(width, profile // _PROFILES_PER_STRIPE)[0]
        order = np.lexsort((profile, block.place[HALF_Y], block.place[Y], stripe))
        block, profile, stripe = block.take(order), profile[order], stripe[order]
        new_line = changes(stripe, block.place[Y], block.place[HALF_Y])
        line_starts, example = np.flatnonzero(new_line), np.unique(profile, True)[1]
        ends = np.arange(stripe.max(initial=-1) + 2)
        line_ends = n_lines + np.searchsorted(stripe[line_starts], ends)
        example_ends = np.searchsorted(stripe[example], ends)
        half_x = np.zeros(len(ends) - 1)
        np.maximum.at(half_x, stripe, block.place[HALF_X])
        stripes.append(
            records(
                STRIPE,
                line_start=line_ends[:-1],
                line_stop=line_ends[1:],
                example_start=n_examples + example_ends[:-1],
                example_stop=n_examples + example_ends[1:],
                half_x=half_x,
            )
        )
        bounds = start + np.append(line_starts, len(order))
        lines.append(np.column_stack([bounds[:-1], bounds[1:]]).ravel())
        examples.append(start + example)
        profiles.append(profile - example_ends[stripe])
        twins.append(_twins(block, new_line))
        ordered.append(block)
        sizes = n_stripes, n_stripes + len(half_x), np.diff(example_ends).max(initial=0)
        table[index] = (0, 0, 0, start, start + len(order), *sizes, 0, 0, 0)
        start, n_stripes = start + len(order), n_stripes + len(half_x)
        n_lines, n_examples = n_lines + len(line_starts), n_examples + len(example)
    by_source = map(_joined, (examples, profiles, twins, []))
    return ordered, Fields(
        table, np.concatenate(stripes), _joined(lines).reshape(-1, 2), *by_source
    )


def _twins(block: Block, new_line: Bools) -> Ints:
    entry = np.cumsum(block.n_entries) - 1
    simple = block.n_entries == 1
    differs = new_line | changes(block.base_row[entry], block.effort[entry], simple) | ~simple
    return np.append(~differs[1:], False)[: len(simple)]
