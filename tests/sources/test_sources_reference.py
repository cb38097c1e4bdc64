"""secr's estimates for mixed kinds of detector, and for telemetry."""

import pytest

from benchmarks.peers.sources import ROWS, arguments, estimates


@pytest.mark.parametrize("row", ROWS)
def test_reference_rows(field_data, row):
    given = arguments(field_data, row)
    assert estimates(given, on_cells=True) == pytest.approx(ROWS[row], rel=1e-3)
    assert estimates(given, on_cells=False) == pytest.approx(ROWS[row], rel=5e-3)
