"""One model with everything in it, against a likelihood written out from the tables."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, gammaln

import pymc_scr as scr
from pymc_scr._compat.linker import NUMPY_MODE

OCCASIONS = {"2019": 4, "2020": 3, "2021": 2}
COEFFICIENTS = {
    "Intercept": -1.0,
    "sex[M]": 0.4,
    "caught_before": 0.3,
    "caught_here_before": 0.7,
    "rain": -0.2,
    "trend": 0.15,
    "sex[M]:rain": 0.25,
}
LOG_SIGMA = {"Intercept": 4.0, "cover[wood]": -0.3, "sex[M]": 0.2}
SHARES = {"F": 0.7, "M": 0.3}


def field_tables(kind):
    rng, traps, habitats, rows = np.random.default_rng(5), {}, {}, []
    for session, length in OCCASIONS.items():
        size = 5 + length
        table = pd.DataFrame(rng.uniform(0, 250, (size, 2)), columns=["x", "y"])
        table["cover"] = rng.permutation(np.resize(["open", "wood"], size))
        effort = rng.choice([0, 0.5, 1, 1, 2], (size, length))
        effort[0] = 0
        traps[session] = scr.Detectors(table, kind, effort=effort)
        habitat = scr.Habitat.around(traps[session], buffer=150, spacing=50)
        habitats[session] = habitat.with_covariates(forest=rng.normal(size=len(habitat)))
        for animal in range(6 * (session != "2021")):
            sex, usual = rng.choice(["F", "M", None]), rng.permutation(size)[:3]
            for occasion in np.flatnonzero(rng.random(length) < 0.8):
                places = [at for at in rng.permutation(usual) if effort[at, occasion]]
                is_removed = rng.random() < 0.2
                for at in places[: 1 if kind == "multi" else 2]:
                    count = rng.integers(1, 4) if kind == "count" else 1
                    rows.append((session, animal, occasion + 1, at + 1, count, is_removed, sex))
                if is_removed and places:
                    break
    names = ["session", "individual", "occasion", "detector", "count", "removed", "sex"]
    weather = [(s, k + 1, rng.normal()) for s, length in OCCASIONS.items() for k in range(length)]
    weather = pd.DataFrame(weather, columns=["session", "occasion", "rain"])
    return traps, habitats, pd.DataFrame(rows, columns=names), weather


def history_chance(records, sex, traps, xy, rain, trend, form):
    """P(history) at each of the points."""
    is_male, seen_at, chance = sex == "M", np.zeros(len(traps)), np.ones(len(xy))
    sigma = np.exp([1, 0, is_male] @ np.array(list(LOG_SIGMA.values())))
    sigma = sigma * np.exp(LOG_SIGMA["cover[wood]"] * (traps.table["cover"] == "wood").to_numpy())
    falloff = np.exp(-((xy[:, None] - traps.xy) ** 2).sum(axis=2) / (2 * sigma**2))
    for occasion, wet in enumerate(rain):
        terms = 1, is_male, seen_at.any(), seen_at > 0, wet, trend, is_male * wet
        link = sum(b * term for b, term in zip(COEFFICIENTS.values(), terms, strict=True))
        unit = -np.log1p(-expit(link) * falloff) if form == "p0" else np.exp(link) * falloff
        hazard, today = unit * traps.effort[:, occasion], records[records.occasion == occasion + 1]
        total = hazard.sum(axis=1)
        chance *= np.exp(-total)
        for at, count in zip(today.detector - 1, today["count"], strict=True):
            chance *= {
                "count": hazard[:, at] ** count / np.exp(gammaln(count + 1)),
                "proximity": np.expm1(hazard[:, at]),
                "multi": np.expm1(total) * hazard[:, at] / total,
            }[traps.kind]
            seen_at[at] = 1
        if today.removed.any():
            break
    return chance


def written_out(traps, habitats, records, weather, form):
    relative = {
        session: np.exp(0.3 * habitats[session].covariates["forest"].to_numpy() - 0.2 * trend)
        for trend, session in enumerate(OCCASIONS)
    }
    level, total = 40.0 / np.concatenate(list(relative.values())).mean(), 0.0
    for trend, session in enumerate(OCCASIONS):
        means, here = level * relative[session] * 0.05**2, records[records.session == session]
        rain = weather.rain[weather.session == session]
        given = traps[session], habitats[session].xy, rain, trend, form
        for _, own in here.groupby("individual"):
            sexes = list(own.sex.dropna()[:1]) or SHARES
            total += np.log(sum(SHARES[s] * means @ history_chance(own, s, *given) for s in sexes))
        total -= sum(SHARES[s] * means @ (1 - history_chance(here[:0], s, *given)) for s in SHARES)
        total -= gammaln(here.individual.nunique() + 1)
    return total


@pytest.mark.parametrize("form", ["p0", "lambda0"])
@pytest.mark.parametrize("kind", ["proximity", "count", "multi"])
def test_every_kind_of_term_reaches_the_right_record(kind, form):
    traps, habitats, records, weather = field_tables(kind)
    assert records.removed.any() and records.sex.isna().any()
    base = {form: "~ sex * rain + caught_before + caught_here_before + trend"}
    model = scr.closed_model(
        scr.Survey(traps, records, occasions=weather),
        habitats,
        density="~ forest + trend",
        detection=scr.Detection(**base, sigma="~ cover + sex"),
        method=scr.Marginal(spacing=50, tolerance=1e-12),
        priors={f"{name}_coef": pm.Flat.dist() for name in (form, "sigma", "density")},
    )
    shares = model.rvs_to_transforms[model["class_share"]].forward(np.array([*SHARES.values()]))
    point = {
        "D_mean_log__": np.log(40.0),
        "density_slopes_raw": [0.3, -0.2],
        f"{form}_coef": [COEFFICIENTS[term] for term in model.coords[f"{form}_term"]],
        "sigma_coef": [LOG_SIGMA[term] for term in model.coords["sigma_term"]],
        "class_share_simplex__": shares.eval(mode=NUMPY_MODE),
        "N_raw": np.zeros(3),
    }
    found = model.compile_logp(model.observed_RVs, mode=NUMPY_MODE)(point)
    assert found == pytest.approx(written_out(traps, habitats, records, weather, form), abs=1e-6)
