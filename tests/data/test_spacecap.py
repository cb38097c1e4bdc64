"""SPACECAP's three files."""

from contextlib import nullcontext
from io import StringIO

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr

CAPTURES = "LOC_ID,ANIMAL_ID,SO\n7,1,1\n3,1,4\n3,5,2\n"
TRAPS = "LOC_ID,X_Coord,Y_Coord,1,2,3,4,5\n7,1000,1000,1,1,0,1,1\n3,2500,1500,0,1,1,1,0\n"


def centres(degrees=0.0):
    x, y = (500.0 * axis.ravel() for axis in np.mgrid[:12, :10])
    turned = (x + 1j * y) * np.exp(1j * np.radians(degrees))
    return pd.DataFrame({"X_Coord": turned.real, "Y_Coord": turned.imag, "HABITAT": 1 * (x < 4500)})


def read(captures=CAPTURES, traps=TRAPS, cells=None, **options):
    cells = (centres() if cells is None else cells).to_csv(index=False)
    return scr.read_spacecap(*map(StringIO, (captures, traps, cells)), **options)


@pytest.mark.parametrize("degrees", [0, 1])
def test_the_flag_is_obeyed_on_a_straight_or_turned_grid(degrees):
    with pytest.warns(scr.SCRWarning, match="turned by 1 deg") if degrees else nullcontext():
        survey, habitat = read(cells=centres(degrees), cell_area=0.25)
    assert survey.table[["individual", "occasion", "detector"]].to_numpy().tolist() == [
        ["1", 1, "7"],
        ["1", 4, "3"],
        ["5", 2, "3"],
    ]
    assert survey.sessions[0].effort.tolist() == [[1, 1, 0, 1, 1], [0, 1, 1, 1, 0]]
    assert (survey.kind, habitat.unit) == ("proximity", "m")
    assert habitat.area == pytest.approx(90 * 500**2, rel=1e-3)


def test_columns_are_found_by_name_and_row_numbers_are_no_occasion():
    captures = "so,Animal ID,loc_id\n1,1,7\n4,1,3\n2,5,3\n"
    survey, _ = read(captures, pd.read_csv(StringIO(TRAPS)).rename(index=lambda i: i + 1).to_csv())
    assert survey.table.equals(read()[0].table)
    assert survey.detectors.equals(read()[0].detectors)


def test_when_off():
    with pytest.raises(scr.DataError, match="effort is 0"):
        read(CAPTURES + "7,5,3\n")
    with pytest.warns(scr.SCRWarning):
        assert len(read(CAPTURES + "7,5,3\n", when_off="keep")[0].table) == 4


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"captures": TRAPS}, "LOC_ID, ANIMAL_ID, SO, but"),
        ({"captures": CAPTURES + "7,5,6\n"}, "out of range"),
        ({"traps": TRAPS.replace("1,0\n", "1,9\n")}, "not 0 or 1 in line 3"),
        ({"cells": centres().drop(columns="HABITAT")}, "X_Coord, Y_Coord, HABITAT, but"),
        ({"cells": centres().replace({"HABITAT": {0: -9999}})}, "HABITAT is not 0 or 1"),
        ({"cell_area": 1}, "cells of 0.25 km²"),
    ],
)
def test_mistakes(change, said):
    with pytest.raises(scr.DataError, match=said):
        read(**change)
