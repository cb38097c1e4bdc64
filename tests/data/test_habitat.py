import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.data.mask import grid


def cells(nx, ny, spacing=10.0, origin=(0.0, 0.0)):
    x, y = np.meshgrid(np.arange(nx) + 0.5, np.arange(ny) + 0.5)
    return pd.DataFrame(
        {"x": origin[0] + spacing * x.ravel(), "y": origin[1] + spacing * y.ravel()}
    )


def test_cells_keep_their_order_and_covariates():
    table = cells(5, 4, origin=(100, 200)).assign(wet=np.arange(20.0), usable=0.5)
    table = table.drop(index=7).sample(frac=1, random_state=1)
    table.loc[3, "wet"] = np.nan
    habitat = scr.Habitat(table)
    assert (len(habitat), habitat.spacing, habitat.area) == (19, 10, 950)
    assert (habitat.origin, habitat.shape) == ((100, 200), (4, 5))
    np.testing.assert_array_equal(habitat.xy, table[["x", "y"]])
    np.testing.assert_array_equal(habitat.row * 5 + habitat.column, table.index)
    np.testing.assert_array_equal(habitat.x[habitat.column], table.x)
    np.testing.assert_array_equal(habitat.y[habitat.row], table.y)
    pd.testing.assert_frame_equal(habitat.covariates, table[["wet"]].reset_index(drop=True))
    pd.testing.assert_frame_equal(scr.Habitat(habitat.table).table, habitat.table)
    np.testing.assert_array_equal(habitat.locate(habitat.xy + 4.9), np.arange(19))
    assert habitat.locate([[125, 215], [99, 205], [np.nan, 0], [1e300, 0]]).tolist() == [-1] * 4
    assert sorted(table.index[~habitat.edge]) == [11, 13]
    spread = habitat.to_grid(np.ones((3, 19)))
    assert spread.shape == (3, 4, 5) and np.isnan(spread).sum() == 3 and np.isnan(spread[0, 1, 2])


@pytest.mark.parametrize(("spacing", "digits"), [(100 / 3, 0), (100 / 3, 2), (12.5, 0), (0.1, 9)])
@pytest.mark.parametrize("shape", [(3000, 3), (40, 50), (1, 30), (30, 1)])
def test_rounding_does_not_add_up(spacing, digits, shape):
    exact = cells(*shape, spacing, origin=(612345.678, 4753485.54))
    habitat = scr.Habitat(exact.round(digits))
    assert habitat.shape == shape[::-1]
    np.testing.assert_allclose(habitat.xy, exact, rtol=0, atol=0.05 * spacing)


@pytest.mark.parametrize("kept", [0.03, 0.1, 0.5])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_sparse_outline(kept, noise):
    table = cells(80, 80).sample(frac=kept, random_state=2)
    table += np.random.default_rng(3).uniform(-noise, noise, table.shape)
    assert scr.Habitat(table).spacing == pytest.approx(10, rel=1e-4)


def test_single_cell_needs_its_spacing():
    with pytest.raises(scr.DataError, match="spacing="):
        scr.Habitat({"x": [5], "y": [5]})
    assert scr.Habitat({"x": [5], "y": [5]}, spacing=10).origin == (0, 0)


@pytest.mark.parametrize("row", [0, 17])
@pytest.mark.parametrize("shift", [1.0, 3.0, 5.0])
def test_stray_cell_is_named(row, shift):
    table = cells(6, 6)
    table.loc[row, "x"] += shift
    with pytest.raises(scr.DataError, match=f"1 of 36 .* regular grid .* row {row + 1} "):
        scr.Habitat(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (cells(5, 5) * [1, 2], "square"),
        (cells(5, 5) * [1, 1.5], "regular grid"),
        (cells(5, 5)[::2], "square"),
        (np.random.default_rng(0).uniform(0, 100, (50, 2)), "regular grid"),
        (pd.concat([cells(3, 3), cells(1, 1)]), "repeated in row 10"),
        (cells(2, 1).assign(usable=[1, 50]), r"usable .* row 2 \(50\)"),
        (cells(2, 1).assign(usable=[1, np.nan]), "usable .* row 2"),
        (cells(2, 1).assign(usable=0), "no usable"),
        (cells(0, 0), "no usable|no rows"),
        (cells(2, 1).assign(x=[1, np.inf]), "x is not a number"),
        (pd.concat([cells(3, 3), cells(1, 1) + 1e7]), "limit of 100,000,000"),
    ],
)
def test_mistakes(table, message):
    with pytest.raises(scr.DataError, match=message):
        scr.Habitat(table)


def test_cell_limit(monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 8)
    with pytest.raises(scr.DataError, match="limit of 8"):
        scr.Habitat(cells(3, 3))


def test_immutable_and_picklable():
    table = cells(3, 3).assign(wet=1.0, usable=0.5)
    original = scr.Habitat(table, crs="EPSG:32633")
    table.loc[0] = 0
    for habitat in (original, pickle.loads(pickle.dumps(original))):
        with pytest.raises(AttributeError):
            habitat.closed = True
        for array in (habitat.xy, habitat.row, habitat.column, habitat.usable, habitat.edge):
            assert not array.flags.writeable
        covariates = habitat.covariates
        covariates.loc[0, "wet"] = 7
        assert (habitat.covariates.wet.sum(), habitat.area, habitat.crs) == (9, 450, "EPSG:32633")


def test_display_and_plot():
    from matplotlib.figure import Figure

    habitat = scr.Habitat(cells(2, 1).assign(**{"<b>": ["$a", "b"], "wet": [3, 4]}))
    assert "<b>, wet" in repr(habitat) and "&lt;b&gt;, wet" in habitat._repr_html_()
    for covariate, values in [(None, [1, 1]), ("wet", [3, 4]), ("<b>", [0, 1])]:
        image = habitat.plot(covariate, ax=Figure().subplots()).images[0]
        assert image.get_array().tolist() == [values] and image.get_extent() == [0, 20, 0, 10]
    with pytest.raises(scr.DataError, match="wet"):
        habitat.plot("dry")
