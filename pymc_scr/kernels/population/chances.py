"""Each detected animal's chance of each class and node, from the windows of its cases."""

import numpy as np

from ..arrays import Floats, Ints
from ..jit import kernel
from ..simd import WIDTH


@kernel
def window_chances(
    starts: Ints,
    packets: Ints,
    values: Floats,
    case_of: Ints,
    scales: Floats,
    weights: Floats,
    negligible: float,
) -> tuple[Floats, Ints, Ints]:
    """Scale × weight × emission, made to sum to 1 for each animal, as a CSR matrix's arrays.

    The scales are by animal and class. The weights are by class and node, with one row if it
    serves every class.
    """
    (n_animals, n_classes), (n_rows, size), most = case_of.shape, weights.shape, 0
    for case in case_of.ravel():
        most += (starts[case + 1] - starts[case]) * WIDTH if case >= 0 else 0
    chances, columns = np.empty(most), np.empty(most, np.int64)
    stops = np.zeros(n_animals + 1, np.int64)
    for animal in range(n_animals):
        first = stop = stops[animal]
        summed = 0.0
        for klass in range(n_classes):
            case, scale, row = case_of[animal, klass], scales[animal, klass], klass % n_rows
            if case < 0:
                continue
            for index in range(starts[case], starts[case + 1]):
                for lane in range(WIDTH):
                    node = packets[index] * WIDTH + lane
                    chance = scale * weights[row, node] * values[index * WIDTH + lane]
                    chances[stop], columns[stop] = chance, klass * size + node
                    stop, summed = stop + 1, summed + chance
        kept, least, summed = first, negligible * summed, 0.0
        for entry in range(first, stop):
            if chances[entry] > least:
                chances[kept], columns[kept] = chances[entry], columns[entry]
                kept, summed = kept + 1, summed + chances[entry]
        for entry in range(first, kept):
            chances[entry] /= summed
        stops[animal + 1] = kept
    return chances[: stops[-1]], columns[: stops[-1]], stops
