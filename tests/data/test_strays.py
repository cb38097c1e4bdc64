"""One wild value is named, and long tails, clusters and second sites are not."""

import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr.data.validation.outliers import far_from_rest

CORNER = np.array([430_000, 5_210_000])


def grid(n, spacing=100.0):
    return np.argwhere(np.ones((n, n))) * spacing


def clusters(n, spacing, m, apart):
    return (grid(n, spacing) + grid(m, apart)[:, None]).reshape(-1, 2)


@pytest.mark.parametrize("layout", [grid(2), grid(5), np.r_[grid(4), grid(4) + 300_000]])
@pytest.mark.parametrize(
    "slip", [lambda x, y: (y, x), lambda x, y: (0, y), lambda x, y: (x // 10, y), lambda *_: (0, 0)]
)
def test_a_stray_detector_or_window(layout, slip):
    xy = layout + CORNER
    xy[2] = slip(*xy[2])
    with pytest.warns(scr.SCRWarning, match=r"detector 3 at \([^)]*\) is far"):
        scr.Detectors(xy)
    with pytest.warns(scr.SCRWarning, match=r"window 3 at \([^)]*\) is far"):
        windows = scr.Windows(np.repeat(xy, 2, axis=1) + np.array([0, 50, 0, 50]))
    windows.to_detectors()


@pytest.mark.parametrize("n", [2, 4])
def test_several_swapped_rows(n):
    xy = grid(3) + CORNER
    xy[:n] = xy[:n, ::-1]
    with pytest.warns(scr.SCRWarning, match=f"rows {', '.join('1234'[:n])}\\)"):
        scr.Detectors(xy)


@pytest.mark.parametrize(
    "xy",
    [
        clusters(2, 20, 3, 5000),
        np.r_[grid(10), grid(2) + 200_000],
        np.c_[2.0 ** np.arange(12), np.zeros(12)],
        np.random.default_rng(1).normal(0, 1000, (200, 2)),
    ],
)
def test_real_designs_have_no_strays(xy):
    assert not far_from_rest(xy).any()
    scr.Detectors(xy)


def test_numbers():
    values = np.r_[-400, np.arange(40), np.nan, 500]
    assert np.flatnonzero(far_from_rest(values)).tolist() == [0, 42]
    assert not far_from_rest(np.r_[np.arange(20), np.arange(20) + 365]).any()
    assert not far_from_rest(np.array([7, 7, 7, 7, 8])).any()


@pytest.mark.parametrize("what", ["effort", "trials"])
@pytest.mark.parametrize("value", [70, 700, 999])
def test_a_wild_effort(what, value):
    use = np.full((16, 30), 7)
    use[0], use[1, 3], use[:, 9] = 0, 1, 60
    scr.Detectors(grid(4), **{what: use})
    use[:, 9], use[4, 2] = 7, value
    with pytest.warns(scr.SCRWarning, match=f"{what} is {value} for detector 5 on occasion 3,"):
        scr.Detectors(grid(4), **{what: use})
    with pytest.warns(scr.SCRWarning, match=f"{what} is {value} for detector 5, but at most 7"):
        scr.Detectors(grid(4), **{what: use[:, 2]})


def test_a_late_occasion_and_a_wild_count():
    traps = scr.Detectors(grid(2), "count")
    seen = {"individual": list("abcdefgh"), "detector": 1, "occasion": [1, 2, 3, 4, 5, 2, 3, 55]}
    with pytest.warns(scr.SCRWarning, match="animal h is on occasion 55.*end on occasion 5"):
        scr.Survey(traps, seen)
    scr.Survey(traps, seen, occasions=55)
    with pytest.warns(scr.SCRWarning, match=r"count is at most 3 except in row 8 \(999\)"):
        scr.Survey(traps, seen | {"count": [1, 2, 3, 1, 1, 1, 2, 999]}, occasions=55)


def test_a_wild_move_counts_only_within_a_session():
    traps = scr.Detectors(grid(20), "count")
    names = [*np.repeat(np.arange(20), 2), "far", "far", "far"]
    seen = {"individual": names, "detector": [*range(41, 81), 2, 1, 20]}
    with pytest.warns(scr.SCRWarning, match="far moved 1.9 km between detectors 1 and 20, "):
        scr.Survey(traps, seen)
    scr.Survey(traps, seen | {"session": [1] * 42 + [2]})
    x, y = traps.xy[np.array(seen["detector"]) - 1].T
    with pytest.warns(scr.SCRWarning, match=r"between \(0, 0\) and \(0, 1900\)"):
        scr.Survey(scr.Windows([(0, 2000, 0, 2000)]), {"individual": names, "x": x, "y": y})


@pytest.mark.parametrize("xy", [grid(12), clusters(2, 50, 4, 500)])
@pytest.mark.parametrize(("sigma", "power"), [(150, 2), (60, 1), (40, 0.7)])
def test_long_tailed_detection_has_no_wild_moves(xy, sigma, power):
    traps, rng = scr.Detectors(xy, "count"), np.random.default_rng(1)
    for _ in range(5):
        distance = np.linalg.norm(rng.uniform(-300, 1800, (80, 1, 2)) - xy, axis=2)
        animal, trap = np.nonzero(rng.poisson(np.exp(-((distance / sigma) ** power))))
        scr.Survey(traps, {"individual": animal, "detector": trap + 1})


def test_the_bear_that_moved(field_data):
    files = [field_data / "secr" / f"blackbear{name}.txt" for name in ("capt", "trap")]
    with pytest.warns(scr.SCRWarning, match="15 moved 16.7 km between detectors 14 and 9,"):
        scr.read_secr(*files, "proximity")


def test_sessions_in_two_units_or_systems():
    xy, seen = grid(3) + CORNER, {"individual": "a", "detector": 1, "session": [1, 2]}
    with pytest.warns(scr.SCRWarning, match="in session 2, but .* different units"):
        scr.Survey([scr.Detectors(xy), scr.Detectors(xy / 1000)], seen)
    scr.Survey([scr.Detectors(xy, crs=crs) for crs in (32633, "epsg:32633")], seen)
    with pytest.raises(scr.DataError, match="differ in crs"):
        scr.Survey([scr.Detectors(xy, crs=crs) for crs in (32633, 32634)], seen)


@pytest.mark.parametrize("crs", ["EPSG:3857", "+proj=utm +zone=33 +datum=WGS84 +units=us-ft"])
def test_a_crs_that_is_not_in_ground_metres(crs):
    xy, seen = grid(2) + CORNER, {"individual": ["a"], "x": CORNER[0], "y": CORNER[1]}
    with pytest.raises(scr.DataError, match="crs"):
        scr.Survey(scr.Detectors(xy, crs=crs), seen)
    with pytest.raises(scr.DataError, match="crs"):
        scr.Survey(scr.Windows(np.repeat(xy, 2, axis=1) + np.array([0, 9, 0, 9]), crs=crs), seen)


def test_sizes_are_refused_before_memory_is_taken():
    with pytest.raises(scr.DataError, match=r"2,500 detectors × 100,000 occasions.*200,000,000"):
        scr.Survey(scr.Detectors(grid(50)), {}, occasions=100_000)
    with pytest.raises(scr.DataError, match="10,000,000 occasions in all"):
        scr.Survey(scr.Detectors(grid(2)), {}, 100_000, sessions={"session": range(1000)})
