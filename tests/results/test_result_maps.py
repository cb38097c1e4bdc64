import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import pymc_scr as scr


def by_cell(grid, habitat):
    return grid.to_numpy()[..., habitat.row, habitat.column]


def count_moments(exact, shares):
    """The mean and sd of the number of centres in regions with these shares of each cell."""
    seen, unseen = exact.seen.sum(axis=1) @ shares, exact.unseen.sum(axis=1) @ shares
    mean = seen.sum(axis=1) + exact.n_missed[:, None] * unseen
    within = (seen * (1 - seen)).sum(axis=1) + exact.n_missed[:, None] * unseen * (1 - unseen)
    return mean.mean(axis=0), np.sqrt(within.mean(axis=0) + mean.var(axis=0))


def test_surface_matches_brute_force(sexed, exact, plot):
    habitat, surface = plot[1], scr.density_surface(*sexed, draws=None, prob=0.8)
    mean, sd = count_moments(exact, np.eye(len(habitat)))
    wanted = {
        "area": exact.area,
        "expected": exact.density.mean(axis=0),
        "expected_sd": exact.density.std(axis=0),
        "expected_lower": np.quantile(exact.density, 0.1, axis=0),
        "expected_upper": np.quantile(exact.density, 0.9, axis=0),
        "realised": mean / exact.area,
        "realised_sd": sd / exact.area,
    }
    for name, values in wanted.items():
        assert_allclose(by_cell(surface[name], habitat), values, rtol=2e-3, err_msg=name)
        assert surface[name].count() == len(habitat)
    assert_allclose(surface["x"], habitat.x)
    assert_allclose(surface["y"], habitat.y)


def test_pooled_pixels_have_the_sd_of_their_own_count(sexed, exact, plot):
    habitat, surface = plot[1], scr.density_surface(*sexed, spacing=150, draws=None)
    pixel = habitat.row // 5 * surface.sizes["x"] + habitat.column // 5
    used = np.unique(pixel)
    mean, sd = count_moments(exact, pixel[:, None] == used)
    totals = (surface * surface["area"]).stack(pixel=("y", "x")).isel(pixel=used)
    assert_allclose(totals["realised"], mean, rtol=1e-3)
    assert_allclose(totals["realised_sd"], sd, rtol=1e-3)
    expected = exact.density * exact.area @ (pixel[:, None] == used)
    assert_allclose(totals["expected_sd"], expected.std(axis=0), rtol=1e-4)


@pytest.mark.parametrize("spacing", [None, 15, 47, 5000])
def test_surface_sums_to_n_at_any_pixel_size_and_thinning(sexed, plot, spacing):
    surface = scr.density_surface(*sexed, spacing=spacing, draws=3)
    posterior = sexed[0].posterior
    assert_allclose(surface["area"].sum(), plot[1].area / 1e6)
    assert_allclose((surface["realised"] * surface["area"]).sum(), posterior["N"].mean())
    assert_allclose(
        surface["expected"].weighted(surface["area"].fillna(0)).mean(), posterior["D"].mean(), 1e-6
    )


def test_centre_maps_match_brute_force(sexed, exact, plot):
    habitat, maps = plot[1], scr.centre_maps(*sexed, spacing=30, draws=None)
    wanted = exact.seen.sum(axis=1).mean(axis=0)
    whole = maps["probability"].reindex(
        x=habitat.x, y=habitat.y, method="nearest", tolerance=1, fill_value=0
    )
    assert_allclose(by_cell(whole, habitat), wanted, atol=1e-5)
    assert_allclose(
        np.column_stack([maps["mean_x"], maps["mean_y"]]), wanted @ habitat.xy, atol=0.01
    )
    names = maps["individual"].to_numpy()[[7, 2]]
    two = scr.centre_maps(*sexed, names, spacing=30, draws=None)
    assert_allclose(two["mean_x"], maps["mean_x"].sel(individual=names))
    assert two["probability"][0].size < maps["probability"][0].size


def test_centre_maps_pool_pixels_to_keep_within_the_limit(sexed, monkeypatch):
    monkeypatch.setattr("pymc_scr.results.maps.centres.MOST_PIXELS", 5000)
    maps = scr.centre_maps(*sexed, draws=2)
    assert 1000 < maps["probability"].size <= 5000
    assert_allclose(maps["probability"].sum(("y", "x")), 1)


def test_space_use_spreads_each_sex_by_its_own_sigma(sexed, exact, plot):
    habitat = plot[1]
    counts = exact.seen.sum(axis=2) + exact.n_missed[:, None, None] * exact.unseen
    squares = ((habitat.xy[:, None] - habitat.xy[::13]) ** 2).sum(axis=2)
    wanted = np.mean(
        [
            sum(
                by_sex @ np.exp(-squares / (2 * s**2)) * 1e6 / (2 * np.pi * s**2)
                for by_sex, s in zip(counts[draw], exact.sigma[draw], strict=True)
            )
            for draw in range(len(counts))
        ],
        axis=0,
    )
    found = scr.space_use(*sexed, draws=None)["space_use"]
    # The map leaves out the correlation of σ with the centres.
    assert_allclose(by_cell(found, habitat)[::13], wanted, rtol=0.02)


@pytest.mark.parametrize("nodes_for_a_try", [0, np.inf], ids=["by tries", "by sums"])
def test_abundance_matches_brute_force(sexed, exact, plot, monkeypatch, nodes_for_a_try):
    monkeypatch.setattr("pymc_scr.results.answers.counting._NODES_FOR_A_TRY", nodes_for_a_try)
    habitat = plot[1]
    regions = {
        "west": shapely.box(-1000, -1000, 215, 1000),
        "east": shapely.box(215, -1000, 1000, 1000),
        "core": shapely.box(0, 0, 510, 390),
    }
    counts = scr.abundance(*sexed, regions)
    assert (counts["N"].sel(region=["west", "east"]).sum("region") == sexed[0].posterior["N"]).all()
    boxes = shapely.box(*(habitat.xy - 15).T, *(habitat.xy + 15).T)
    shares = np.array(
        [shapely.area(shapely.intersection(boxes, r)) / 900 for r in regions.values()]
    ).T
    assert_allclose(counts["expected_N"].values.reshape(-1, 3), exact.density * exact.area @ shares)
    assert_allclose(counts["area"], exact.area @ shares)
    mean, sd = count_moments(exact, shares)
    assert (abs(counts["N"].mean(("chain", "draw")) - mean) < 3 * sd / np.sqrt(120)).all()
    assert_allclose(counts["N"].std(("chain", "draw")), sd, rtol=0.2)
    assert counts.identical(scr.abundance(*sexed, regions))
    assert (scr.abundance(*sexed)["N"].squeeze() == sexed[0].posterior["N"]).all()


def test_abundance_matches_the_latent_centres_of_augmentation(plot, sexed_survey, quick_fit):
    model = scr.closed_model(sexed_survey, plot[1], density="~ cover", method="augmentation")
    idata, region = (
        quick_fit(model, draws=500, chains=1, tune=50, target_accept=0.8),
        shapely.Point(100, 300).buffer(220),
    )
    centres = idata.posterior["centres"].to_numpy()
    inside = shapely.contains_xy(region, centres[..., 0], centres[..., 1])
    latent = (inside * idata.posterior["z"].to_numpy()).sum(axis=-1)
    found = scr.abundance(idata, model, region)["N"]
    assert abs(found.mean() - latent.mean()) < 0.25 * latent.std()
    assert_allclose(found.std(), latent.std(), rtol=0.15)


def test_a_region_that_follows_the_coast_holds_every_animal(plot, quick_fit):
    traps, land = plot[0], shapely.Point(250, 200).buffer(430)
    habitat = scr.Habitat.around(traps, buffer=500, spacing=100, within=land)
    survey = scr.simulate(traps, habitat, density=100, lambda0=1, sigma=60, random_seed=1)
    model = scr.closed_model(survey, habitat)
    idata = quick_fit(model, draws=20)
    with pytest.warns(scr.SCRWarning, match="Region sea lies outside"):
        counts = scr.abundance(idata, model, {"land": land, "sea": shapely.box(900, 0, 950, 50)})
    assert (counts["N"].sel(region="land") == idata.posterior["N"]).all()
    assert not counts["N"].sel(region="sea").any()
    with pytest.raises(scr.DataError, match="do not overlap"):
        scr.abundance(idata, model, shapely.box(9000, 0, 9500, 50))


def test_kilometres_go_to_and_from_gis_files_in_metres(tmp_path, quick_fit):
    rasterio, pyogrio = pytest.importorskip("rasterio"), pytest.importorskip("pyogrio")
    places = [(500 + x, 6600 + y) for x in range(6) for y in range(6)]
    traps = scr.Detectors(places, "count", crs="EPSG:32633")
    habitat = scr.Habitat(scr.Habitat.around(traps, buffer=3, spacing=0.5).table)
    survey = scr.simulate(traps, habitat, density=1, lambda0=1, sigma=0.6, unit="km", random_seed=1)
    model = scr.closed_model(survey, habitat)
    idata = quick_fit(model, draws=20)
    surface = scr.density_surface(idata, model)
    with rasterio.open(scr.write_geotiff(surface, tmp_path / "map.tif")) as file:
        assert (file.crs.to_epsg(), file.res, file.bounds.left) == (32633, (500, 500), 497_000)
        band = file.read(file.descriptions.index("realised") + 1)
    assert_allclose(np.nansum(band) * 0.25, idata.posterior["N"].mean())
    park = shapely.to_wkb([shapely.box(500e3, 6600e3, 502e3, 6603e3)])
    path, names = tmp_path / "park.gpkg", [np.array(["park"], dtype=object)]
    pyogrio.raw.write(path, park, names, ["name"], geometry_type="Polygon", crs="EPSG:32633")
    counts = scr.abundance(idata, model, path)
    assert_allclose(counts["expected_N"].sel(region="park"), 6 * idata.posterior["D"])


def test_effective_area_matches_brute_force(sexed, exact):
    assert_allclose(scr.effective_area(*sexed).values.ravel(), (1 - exact.void) @ exact.area, 1e-5)


def test_buffer_matches_the_tail_of_the_detection_function():
    trap = scr.Detectors([(0, 0)], "count")
    # At a low rate the share from beyond r is exp(−r²/2σ²), or (1 + r/σ) exp(−r/σ).
    assert scr.suggest_buffer(trap, lambda0=1e-3, sigma=10, bias=0.01) == pytest.approx(30.3, abs=1)
    found = scr.suggest_buffer(trap, lambda0=1e-3, sigma=10, function="exponential")
    assert found == pytest.approx(92.3, abs=2)
    assert scr.suggest_buffer(trap, lambda0=5, sigma=10, occasions=10, bias=0.01) > 35


def test_buffers_before_and_after_a_fit_serve_the_wider_sex(sexed, sexed_survey, exact, plot):
    known = {"lambda0": float(sexed[0].posterior["lambda0"].mean()), "occasions": 3}
    males = scr.suggest_buffer(plot[0], sigma=exact.sigma[:, 1].mean(), **known)
    assert scr.suggest_buffer(*sexed) == pytest.approx(males, abs=10)
    before = scr.suggest_buffer(sexed_survey, detection=scr.Detection(sigma="~ sex"))
    assert before == pytest.approx(males, rel=0.1)
    # The suggestion is enough for the fit's own check, which would warn.
    habitat = scr.Habitat.around(sexed_survey, scr.suggest_buffer(sexed_survey))
    scr.fit_mle(scr.closed_model(sexed_survey, habitat))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: scr.density_surface(*fit, spacing=0.01), "over the limit"),
        (lambda fit: scr.density_surface(*fit, spacing=-1), "positive"),
        (lambda fit: scr.density_surface(*fit, draws=0), "at least 1"),
        (lambda fit: scr.density_surface(*fit, session="2030"), "no session '2030'"),
        (lambda fit: scr.density_surface(*fit[::-1]), "Expected a pm.Model"),
        (lambda fit: scr.centre_maps(*fit, "Bruno"), "no individual 'Bruno'"),
        (lambda fit: scr.centre_maps(*fit, spacing=0.1, draws=1), "fewer individuals"),
        (lambda fit: scr.plot_density(*fit, "mean"), "must be one of"),
        (lambda fit: scr.suggest_buffer(fit[0]), "a fit and its model"),
        (lambda fit: scr.suggest_buffer(*fit, bias=5), "bias must be"),
    ],
)
def test_mistakes_are_named(sexed, call, message):
    with pytest.raises(scr.ModelError, match=message):
        call(sexed)
