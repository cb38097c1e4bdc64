import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_scr as scr
from pymc_scr.data.mask import rasterise

ARRAY = np.array([(x, y) for x in (0.0, 100, 200) for y in (0.0, 100, 200)])


def squares(habitat):
    half = habitat.spacing / 2
    return shapely.box(*(habitat.xy - half).T, *(habitat.xy + half).T)


@pytest.mark.parametrize("windows", [False, True])
def test_buffer_matches_brute_force(windows, monkeypatch):
    monkeypatch.setattr(rasterise, "_CHUNK", 50)
    xy = np.random.default_rng(2).uniform(0, 2000, (12, 2)) + np.array([6e5, 4e6])
    layout, shape = scr.Detectors(xy), shapely.multipoints(xy)
    if windows:
        layout = scr.Windows(np.repeat(xy, 2, axis=1) + np.array([0, 30, 0, 70]))
        shape = shapely.multipolygons(shapely.box(*xy.T, *(xy + np.array([30, 70])).T))
    habitat, wide = (scr.Habitat.around(layout, buffer, spacing=23) for buffer in (190, 400))
    near = shapely.distance(shapely.points(wide.xy), shape) <= 190
    np.testing.assert_allclose(habitat.xy, wide.xy[near], rtol=0, atol=1e-6)
    assert habitat.buffer == 190 and scr.Habitat(habitat.table).shape == habitat.shape
    np.testing.assert_array_equal(habitat.open_edge(layout), habitat.edge)
    assert scr.Habitat(habitat.table).open_edge(layout).sum() > 0.8 * habitat.edge.sum()


def test_all_sessions_count_and_units_agree():
    layouts = {"a": scr.Detectors(ARRAY), "b": scr.Detectors(ARRAY + 5000)}
    rows = {"session": ["a", "b"], "individual": "F", "detector": 1}
    both = scr.Habitat.around(scr.Survey(layouts, rows), 300)
    in_km = scr.Habitat.around(scr.Detectors(ARRAY / 1000 + 7), 0.3)
    assert (both.spacing, in_km.spacing, len(both)) == (20, 0.02, 2 * len(in_km))


@pytest.mark.parametrize(
    ("buffer", "spacing", "message"),
    [
        (-1, 5, "buffer="),
        (9, np.nan, "spacing="),
        (1, 500, "no cell"),
        (3e3, 1, "limit"),
        (1e30, 1, "limit"),
    ],
)
def test_bad_buffers(buffer, spacing, message):
    with pytest.raises(scr.DataError, match=message):
        scr.Habitat.around(scr.Detectors(ARRAY), buffer, spacing)


@pytest.mark.parametrize("seed", range(4))
def test_usable_shares_are_exact(seed):
    points = shapely.points(np.random.default_rng(seed).uniform(-400, 600, (14, 2)))
    land = shapely.union_all(shapely.buffer(points[:9], 180))
    land = land - shapely.union_all(shapely.buffer(points[9:], 45)) - shapely.box(0, 0, 100, 75)
    whole = scr.Habitat.around(scr.Detectors(ARRAY), 300, 25)
    shares = shapely.area(shapely.intersection(squares(whole), land)) / 25**2
    clipped = whole.clip(land)
    np.testing.assert_allclose(clipped.xy, whole.xy[shares > 1e-7])
    np.testing.assert_allclose(clipped.usable, shares[shares > 1e-7], atol=1e-7)


def test_coast_is_not_an_open_edge():
    detectors = scr.Detectors(ARRAY)
    land = shapely.box(-1e4, -1e4, 260, 1e4) - shapely.box(25, 25, 75, 75)
    whole = scr.Habitat.around(detectors, 300, 25)
    habitat = pickle.loads(pickle.dumps(scr.Habitat.around(detectors, 300, 25, within=land)))
    assert habitat.locate([[280, 100], [50, 50]]).tolist() == [-1, -1]
    opened = set(map(tuple, habitat.xy[habitat.open_edge(detectors)]))
    rim = set(map(tuple, whole.xy[whole.edge]))
    assert {cell for cell in rim if cell[0] < 250} <= opened <= rim
    island = scr.Habitat.around(detectors, 300, 25, within=shapely.Point(100, 100).buffer(210))
    assert not island.open_edge(detectors).any()


def test_open_edge_of_a_plain_table():
    detectors = scr.Detectors(ARRAY)
    table = scr.Habitat.around(detectors, 300, 25).table
    table = table[(table.x < 250) & (np.hypot(table.x + 220, table.y - 100) > 30)]
    habitat = scr.Habitat(table)
    opened = habitat.open_edge(detectors)
    assert opened[habitat.locate([[-290, 100], [240, 100], [-180, 110]])].tolist() == [1, 0, 0]
    assert not scr.Habitat(table, closed=True).open_edge(detectors).any()


def test_overlap_is_a_share_of_the_usable_area():
    cells = scr.Habitat({"x": [5, 15, 25], "y": 5, "usable": [0.5, 1, 1]})
    coastal = cells.clip(shapely.box(0, 0, 24, 10))
    np.testing.assert_allclose(coastal.usable, [0.5, 1, 0.4])
    regions = [shapely.box(5, 0, 22, 10), shapely.box(22, 0, 99, 10), shapely.box(50, 0, 60, 10)]
    names, shares = coastal.overlap(regions)
    assert names == ["1", "2", "3"]
    np.testing.assert_allclose(shares.toarray(), [[0.5, 1, 0.5], [0, 0, 0.5], [0, 0, 0]])
    np.testing.assert_allclose(coastal.clip(regions[0]).usable, [0.25, 1, 0.2])
    for method in (cells.clip, cells.overlap):
        with pytest.raises(scr.DataError, match="do not overlap"):
            method(regions[2])


@pytest.mark.parametrize("shift", [0, -100, 1000, 5e5])
@pytest.mark.parametrize("scale", [1000, 0.001])
def test_kilometres_against_metres(shift, scale):
    habitat = scr.Habitat(scr.Habitat.around(scr.Detectors(ARRAY + shift), 300).table)
    habitat.check_near(scr.Detectors(ARRAY + shift))
    with pytest.raises(scr.DataError, match="another unit or projection"):
        habitat.check_near(scr.Detectors((ARRAY + shift) * scale))


def test_other_projection():
    habitat = scr.Habitat.around(scr.Detectors(ARRAY, crs="EPSG:32633"), 300)
    with pytest.warns(scr.SCRWarning, match="far from all"):
        with_stray = scr.Detectors([*ARRAY, (9000, 0)], crs=32633)
    habitat.check_near(with_stray)
    with pytest.raises(scr.DataError, match="far from the detectors"):
        habitat.check_near(scr.Detectors(ARRAY + np.array([0, 3000])))
    with pytest.raises(scr.DataError, match="32634"):
        habitat.check_near(scr.Detectors(ARRAY, crs="EPSG:32634"))


@pytest.mark.parametrize("name", ["", "blackbear", "ovenbird", "stoat", "lizard"])
def test_secr_masks_are_near_their_traps(field_data, name):
    traps = pd.read_csv(field_data / f"secr/{name}trap.txt", sep=r"\s+", comment="#", header=None)
    habitat = scr.Habitat(field_data / f"secr/{name or 'capt'}mask.csv")
    habitat.check_near(scr.Detectors(traps[[1, 2]].to_numpy()))
