"""Dijkstra's search from each detector, stopped where nothing further can matter.

A step costs its length times the mean resistance of its two ends. So a distance is linear in the
resistances along its path, and the tree of a search gives their gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..jit import inline, kernel, routine

# Columns and rows to each neighbour. A step and its reverse differ in their last bit.
STEPS = np.array(
    [
        (sign * column, sign * row)
        for column, row in [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)]
        for sign in (1, -1)
    ]
)
N_STEPS = len(STEPS)
FAR = 1e60  # what was not reached. It is finite, and so is its square.


class Graph(NamedTuple):
    neighbours: Ints  # by vertex and step, or −1 where the way leaves the habitat
    lengths: Floats  # by step


class Origins(NamedTuple):
    """Places off the lattice. Each is joined to its nearest vertex, and to its neighbours."""

    home: Ints
    lengths: Floats  # by origin and step, and last to the home itself
    # The origins that detected the same animals as each, as the rows of a sparse matrix.
    partner_starts: Ints
    partners: Ints


class Trees(NamedTuple):
    """By origin: the vertices in the order that they were reached, and the last step to each."""

    sizes: Ints
    order: Ints
    step: Ints  # from N_STEPS on: straight from the origin, to that column of its lengths


class _Frontier(NamedTuple):
    distance: Floats  # by vertex; infinite between searches
    step: Ints
    is_awaited: Ints
    slot: Ints  # by vertex: its place in the heap
    heap: Ints
    keys: Floats


@kernel
def _new_work(size: int) -> _Frontier:
    step, is_awaited = np.zeros(size, np.int8), np.zeros(size, np.int8)
    slot, heap = np.empty(size, np.int32), np.empty(size, np.int32)
    return _Frontier(np.full(size, np.inf), step, is_awaited, slot, heap, np.full(size + 1, np.inf))


@inline
def _offer(work: _Frontier, size: int, vertex: int, distance: float, step: int) -> int:
    """Put a vertex in the heap at a shorter distance. Returns the heap's size."""
    at = size if work.distance[vertex] == np.inf else np.int64(work.slot[vertex])
    grown = size + (at == size)
    work.distance[vertex], work.step[vertex] = distance, step
    while at > 0 and work.keys[(at - 1) >> 1] > distance:
        above = (at - 1) >> 1
        work.keys[at], work.heap[at] = work.keys[above], work.heap[above]
        work.slot[work.heap[at]] = at
        at = above
    work.keys[at], work.heap[at], work.slot[vertex] = distance, vertex, at
    return grown


@inline
def _drop_nearest(work: _Frontier, size: int) -> None:
    """Take the top off the heap, which then has this size."""
    keys, heap = work.keys, work.heap
    key, vertex, at = keys[size], heap[size], 0
    while 2 * at + 1 < size:
        below = 2 * at + 1
        below += keys[below + 1] < keys[below]  # one past the end is the key in hand
        if keys[below] >= key:
            break
        keys[at], heap[at] = keys[below], heap[below]
        work.slot[heap[at]] = at
        at = below
    keys[at], heap[at], work.slot[vertex] = key, vertex, at


@routine
def _search(
    graph: Graph,
    resistance: Floats,
    work: _Frontier,
    home: int,
    lengths: Floats,
    reach: float,
    n_awaited: int,
    order: Ints,
) -> int:
    """List the vertices in order, as far as the reach, or twice the way to the last awaited one.

    Past that, a centre is further from each of the awaited than the origin itself is.
    The distances of the listed vertices are left in `work`, for the caller to clear.
    """
    size = count = 0
    for step in range(N_STEPS + 1):
        vertex = graph.neighbours[home, step] if step < N_STEPS else home
        if vertex >= 0 and lengths[step] < np.inf:
            cost = 0.5 * lengths[step] * (resistance[home] + resistance[vertex])
            size = _offer(work, size, vertex, cost, N_STEPS + step)
    bound = np.inf if n_awaited else reach
    while size and work.keys[0] <= bound:
        vertex, distance = work.heap[0], work.keys[0]
        size -= 1
        _drop_nearest(work, size)
        order[count] = vertex
        count += 1
        if work.is_awaited[vertex]:
            n_awaited -= 1
            bound = np.inf if n_awaited else max(reach, 2 * distance)
        own = resistance[vertex]
        for step in range(N_STEPS):
            other = graph.neighbours[vertex, step]
            if other >= 0:
                further = distance + 0.5 * graph.lengths[step] * (own + resistance[other])
                if further < work.distance[other]:
                    size = _offer(work, size, other, further, step)
    for at in range(size):
        work.distance[work.heap[at]] = np.inf
    return count


@kernel
def fill_distances(
    graph: Graph,
    resistance: Floats,
    origins: Origins,
    reaches: Floats,
    node_starts: Ints,
    nodes: Ints,
    trees: Trees,
    distances: Floats,
) -> None:
    """Search from each origin that has a reach, and give each vertex's distance to its nodes."""
    work = _new_work(len(resistance))
    for origin in range(len(reaches)):
        if not reaches[origin] > 0:
            continue
        first, stop = origins.partner_starts[origin], origins.partner_starts[origin + 1]
        n_awaited, order = 0, trees.order[origin]
        for at in range(first, stop):
            n_awaited += 1 - work.is_awaited[origins.home[origins.partners[at]]]
            work.is_awaited[origins.home[origins.partners[at]]] = 1
        home, lengths = origins.home[origin], origins.lengths[origin]
        size = _search(graph, resistance, work, home, lengths, reaches[origin], n_awaited, order)
        trees.sizes[origin] = size
        for at in range(first, stop):
            work.is_awaited[origins.home[origins.partners[at]]] = 0
        for at in range(size):
            vertex = order[at]
            trees.step[origin, at] = work.step[vertex]
            for entry in range(node_starts[vertex], node_starts[vertex + 1]):
                distances[origin, nodes[entry]] = work.distance[vertex]
            work.distance[vertex] = np.inf


@kernel
def pull_back_distances(
    graph: Graph, origins: Origins, node_starts: Ints, nodes: Ints, trees: Trees, adjoints: Floats
) -> Floats:
    """The gradient by each vertex's resistance, given that by the distances."""
    gradient, flow = np.zeros(len(graph.neighbours)), np.zeros(len(graph.neighbours))
    for origin in range(len(trees.sizes)):
        for at in range(trees.sizes[origin] - 1, -1, -1):
            vertex, step = trees.order[origin, at], trees.step[origin, at]
            passing, flow[vertex] = flow[vertex], 0.0
            for entry in range(node_starts[vertex], node_starts[vertex + 1]):
                passing += adjoints[origin, nodes[entry]]
            if passing == 0.0:
                continue
            if step < N_STEPS:
                before, length = graph.neighbours[vertex, step ^ 1], graph.lengths[step]
                flow[before] += passing
            else:
                before, length = origins.home[origin], origins.lengths[origin, step - N_STEPS]
            gradient[vertex] += 0.5 * length * passing
            gradient[before] += 0.5 * length * passing
    return gradient


@kernel
def spread_centres(
    graph: Graph, resistance: Floats, area: Floats, animals: Floats, curves: Floats, reach: float
) -> Floats:
    """By vertex: Σ g over the ground by class, Σ g over the animals, and their shares of time.

    `animals` is by class and vertex. `curves` is g by class, at even steps of √(d / reach).
    """
    size, (n_classes, n_knots) = len(resistance), curves.shape
    work, order, g = _new_work(size), np.empty(size, np.int32), np.empty(size)
    found, lengths = np.zeros((n_classes + 2, size)), np.full(N_STEPS + 1, np.inf)
    lengths[N_STEPS] = 0.0
    for home in range(size):
        count = _search(graph, resistance, work, home, lengths, reach, 0, order)
        for klass in range(n_classes):
            volume = 0.0
            for at in range(count):
                place = math.sqrt(work.distance[order[at]] / reach) * (n_knots - 1)
                knot = min(int(place), n_knots - 2)
                low, high = curves[klass, knot], curves[klass, knot + 1]
                g[at] = low + (place - knot) * (high - low)
                volume += g[at] * area[order[at]]
            found[klass, home] = volume  # paths are as long in either direction
            for at in range(count):
                found[n_classes, order[at]] += animals[klass, home] * g[at]
                found[n_classes + 1, order[at]] += animals[klass, home] / volume * g[at]
        for at in range(count):
            work.distance[order[at]] = np.inf
    return found
