"""Finds on their shapes, the habitat around them, and their reduction to count detectors."""

import numpy as np
import pytest
import shapely

import pymc_scr as scr

LINES = {
    "A": shapely.LineString([(0, 0), (1000, 0), (1000, 730)]),
    "B": shapely.LineString([(0, 10), (400, 10)]),
}
TRACKS = scr.Transects(LINES, effort=[[1, 2], [1, 0]])
RING = shapely.Point(0, 0).buffer(500) - shapely.Point(60, 0).buffer(380)
BLOCKS = scr.Polygons({"ring": RING, "wedge": shapely.Polygon([(0, 0), (900, 20), (900, 90)])})


def finds(xy, **columns):
    x, y = np.transpose(xy)
    return {"individual": "a", "x": x, "y": y, "occasion": 1} | columns


def test_a_find_moves_to_the_nearest_line_that_was_searched_or_to_the_one_named():
    xy = [(100, 8), (200, 8), (1000, 300), (1012, 400)]
    with pytest.warns(scr.SCRWarning, match="moved 3 finds onto their transects, by at most 12 m"):
        survey = scr.Survey(TRACKS, finds(xy, occasion=[1, 2, 1, 1]))
    table = survey.table.sort_values(["x", "y"])
    assert table[["x", "y"]].values.tolist() == [[100, 10], [200, 0], [1000, 300], [1000, 400]]
    assert table["detector"].tolist() == ["B", "A", "A", "A"] and survey.n_snapped == 3
    assert scr.Survey(TRACKS, survey.table).table.equals(survey.table)
    with pytest.warns(scr.SCRWarning, match="moved 1 find onto its transect"):
        assert scr.Survey(TRACKS, finds(xy[:1], transect="A")).table["y"].item() == 0


def test_a_find_past_the_stated_distance_is_an_error():
    with pytest.raises(scr.DataError, match=r"row 2 \(500, -45: 45 m off\).*up to 20 m.*snap="):
        scr.Survey(TRACKS, finds([(5, 0), (500, -45)]))
    with pytest.warns(scr.SCRWarning, match="snap=50"):
        scr.Survey(TRACKS, finds([(500, -45)]), snap=50)
    for layout, table, options, message in [
        (TRACKS, finds([(500, 3)]), {"snap": 0}, "off every transect"),
        (TRACKS, finds([(900, 0)], detector="B"), {}, "off its transect"),
        (TRACKS, finds([(900, 0)], detector="C"), {}, "unknown detector"),
        (TRACKS, finds([(900, 0)]), {"snap": -1}, "snap must be a distance"),
        (TRACKS, finds([(900, 0.5)]), {"unit": "km"}, "up to 0.02 km"),
        (TRACKS, {"individual": ["a"], "detector": ["A"], "occasion": 1}, {}, "'x'"),
        (BLOCKS, finds([(0, 200)]), {}, "outside every polygon"),
        (scr.Detectors([(0, 0)]), finds([(0, 0)]), {"snap": 5}, "snap= is for"),
    ]:
        with pytest.raises(scr.DataError, match=message):
            scr.Survey(layout, table, **options)


@pytest.mark.parametrize("layout", [TRACKS, BLOCKS], ids=lambda layout: layout.noun)
def test_a_buffer_is_measured_from_the_ground(layout):
    habitat, wide = (scr.Habitat.around(layout, buffer, 20) for buffer in (90, 800))
    distance = shapely.distance(shapely.union_all(layout.shapes), shapely.points(wide.xy))
    np.testing.assert_allclose(layout.distance(wide.xy), distance, atol=1e-9)
    np.testing.assert_allclose(habitat.xy, wide.xy[distance <= 90 + 1e-8])


@pytest.mark.parametrize("layout", [TRACKS, BLOCKS], ids=lambda layout: layout.noun)
def test_count_detectors_have_the_length_or_area_searched_as_their_effort(layout):
    np.testing.assert_allclose(layout.to_detectors().effort, layout.effort * layout.sizes[:, None])
    points, corner = layout.to_detectors(spacing=70), layout.bounds[:, ::2].min(axis=0)
    owner = [list(layout.ids).index(name.partition("-")[0]) for name in points.ids]
    low = corner + 70 * np.floor((points.xy - corner) / 70)
    within = shapely.intersection(layout.shapes[owner], shapely.box(*low.T, *(low + 70).T))
    sizes = shapely.area(within) if layout.is_area else shapely.length(within)
    np.testing.assert_allclose(points.effort, layout.effort[owner] * sizes[:, None], 1e-7)
    assert points.effort[:, 0].sum() == pytest.approx(layout.sizes.sum())

    survey = scr.Survey(layout, finds([(450, 0), (451, 0)]))
    table = survey.to_counts(spacing=70).table
    [at] = points.xy[points.ids == table["detector"].item()]
    assert table["count"].item() == 2 and np.abs(at - (450, 0)).max() < 70
    drawn = survey.plot().collections[0].get_segments()
    assert sum(map(len, drawn)) == shapely.get_num_coordinates(layout.shapes).sum()
