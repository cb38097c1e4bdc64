"""The flat tables that the kernels read.

A *source* is one detector, window or find under one set of parameters. A *field* is a sum of
sources' hazards over space. An *exposure* is the hazard that one animal faced over some
occasions: a few fields plus a few single sources, its *parts*. A *case* is one capture history
under one class. Its first exposure is Λ; the others are the H of its one-capture occasions.
A *site* is a place where it was detected, under one σ and shape.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints, Records


def _table(integers: str, floats: str = "") -> np.dtype:
    columns = [(name, "f8") for name in floats.split()]
    return np.dtype(columns + [(name, "i4") for name in integers.split()], align=True)


# A source's entries start where those of the source before it stop. `term` is its place in a
# sum of Gaussians (see gaussian_sum.py), or -1.
SOURCE = _table("sigma_row shape_row term entry_stop")
ENTRY = _table("base_row", "effort")
# The cell list of a field has `nx` by `ny` squares from (x, y), at `cell_start` in Fields.cells.
FIELD = _table(
    "start stop stripe_start stripe_stop most_profiles cell_start nx ny", "x y cell_size"
)
STRIPE = _table("line_start line_stop example_start example_stop", "half_x")
# A field whose entries have the base row UNIT is scaled by the weight of the source `factor`.
PART = _table("item is_field factor", "scale")
UNIT = NO_FACTOR = -1
EXPOSURE = _table("start stop", "captures")
# A case's are in runs by site. One with no count is effort that the animal faced there, beside Λ's.
DETECTION = _table("source site_stop", "count effort")
CASE = _table(
    "klass exposure_start exposure_stop detection_start detection_stop use_start use_stop",
    "constant",
)
HISTORY = _table("session start stop", "xmin xmax ymin ymax")  # its cases, and detectors in view
STRATUM = _table("session klass field", "scale")
# See ground.py.
REGION = _table(
    "ny nx lookup_start cell_start patch_start patch_stop", "x y spacing xmin xmax ymin ymax"
)
PATCH = _table("row piece_start piece_stop", "area")

# Rows of Sources.place, of the rates that follow from the parameters, and of their adjoints.
X, Y, HALF_X, HALF_Y = range(4)
# Least-cost sources are points, and hold here which row of the fields has their distances.
DISTANCES = HALF_X
WEIGHT, PROBABILITY, INVERSE_SIGMA, SHAPE = range(4)
BY_BASE, BY_SIGMA, BY_SHAPE = range(3)


class Settings(NamedTuple):
    function: int
    is_p0: bool
    is_area: bool
    is_binary: bool  # proximity detectors
    is_conditional: bool  # the number of finds is given, so each has density λ/Λ
    depth: float  # −log of the tolerance at which hazards are cut off
    table: Floats = np.zeros((0, 0, 0))  # of a function that is not compiled: see tabulated.py
    least_resistance: float = 0.0  # under least cost; 0 where distances are straight
    has_singles: bool = True  # whether any exposure may have a single source among its parts


class Sources(NamedTuple):
    table: Records
    entries: Records
    place: Floats  # padded, so that the last source can be loaded as a full set of lanes


class Fields(NamedTuple):
    """Sources are ordered either in stripes and lines, for grids, or in cells, for points."""

    table: Records
    stripes: Records  # see separable.py
    lines: Ints  # the start and stop of each line's sources
    examples: Ints  # one source for each x profile of each stripe
    profile: Ints  # by source: which of its stripe's profiles it has
    twins: Ints  # by source: whether the next in its line has the same rows and effort
    cells: Ints


class Cases(NamedTuple):
    table: Records
    exposures: Records
    parts: Records
    detections: Records
    uses: Ints  # the distinct fields of each case
    histories: Records


class NodeGrid(NamedTuple):
    """Nodes on a lattice, kept as packets of eight along x. Packet 0 stands for all absent ones."""

    x: float
    y: float
    spacing: float
    packet: Ints  # by block of eight columns, and row
    packet_x: Floats
    packet_y: Floats
