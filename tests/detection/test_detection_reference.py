"""Responses, the hazard rate, covariates by occasion and least cost, against secr's estimates."""

import pytest

from benchmarks.peers.detection import ROWS, largest_error


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.label)
def test_secrs_estimates(field_data, row):
    assert largest_error(field_data, row, on_cells=True) < 0.002
