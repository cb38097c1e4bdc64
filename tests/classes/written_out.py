"""A small survey whose animals differ in every way, and its likelihood in plain NumPy."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_scr as scr

OCCASIONS, CELL, YEARS = 3, 60.0, ("2023", "2024")
TRAPS = 80.0 * np.indices((3, 3)).reshape(2, -1).T
CELLS = CELL * np.indices((7, 6)).reshape(2, -1).T - 90
FOREST = np.sin(CELLS[:, 0] / 90) + CELLS[:, 1] / 300
HABITAT = scr.Habitat({"x": CELLS[:, 0], "y": CELLS[:, 1], "forest": FOREST}, closed=True)
EXACT = {"spacing": CELL, "tolerance": 1e-12}


@cache
def records():
    rng, rows = np.random.default_rng(3), []
    for number in range(14):
        mass = round(rng.lognormal(3, 0.25), 1)
        own = {
            "session": YEARS[number % 2],
            "individual": f"a{number}",
            "sex": ("F", "M", "F", None, "M")[number % 5],
            "mass": np.nan if number in (2, 3, 7) else mass,
            "fat": np.nan if number in (2, 5) else round(mass / 10 - 2 + rng.normal(0, 0.5), 2),
            "age": (1, 2, 4)[number % 3],
        }
        near = np.argsort(np.hypot(*(TRAPS - rng.uniform(0, 160, 2)).T))[:3]
        for cell in rng.permutation(3 * OCCASIONS)[: rng.integers(1, 5)]:
            rows.append(own | {"detector": near[cell % 3] + 1, "occasion": cell // 3 + 1})
    return pd.DataFrame(rows)


@cache
def survey():
    return scr.Survey(scr.Detectors(TRAPS), records(), occasions=OCCASIONS)


def sources():
    """Its first occasion and its others, as two surveys of one population."""
    table, traps = records(), scr.Detectors(TRAPS)
    later = table[table.occasion > 1].assign(occasion=lambda t: t.occasion - 1)
    return scr.combine(
        {"a": scr.Survey(traps, table[table.occasion == 1], 1), "b": scr.Survey(traps, later, 2)}
    )


def chances(counts, animals, values):
    """P(history) by kind of animal and cell, from its detections at each trap."""

    def parameter(name):
        terms = {
            "Intercept": 1.0,
            **{key: animals[key] for key in ("mass", "fat") if key in animals},
        }
        terms |= {"sex[M]": animals.get("sex") == "M", "mixture[2]": animals.get("mixture") == "2"}
        terms |= {"I(age)": animals.get("age", 0), "log(mass)": np.log(terms.get("mass", 1.0))}
        link = sum(values.get(f"{name}_coef[{term}]", 0.0) * x for term, x in terms.items())
        link += values.get(f"{name}_sd_individual", 0.0) * animals.get(name, 0.0)
        return np.array(values.get(name, 1.0) * np.exp(link + np.zeros(len(animals))))[
            :, None, None
        ]

    squares = ((CELLS[:, None] - TRAPS) ** 2).sum(axis=2)
    hazards = parameter("lambda0") * np.exp(-squares / (2 * parameter("sigma") ** 2))
    caught = (-np.expm1(-hazards[..., counts > 0])) ** counts[counts > 0]
    return caught.prod(axis=2) * np.exp(-hazards @ (OCCASIONS - counts))


def _kinds(known, levels, continuous, values):
    """Each kind of animal that has the known values, with its density; by Gauss-Legendre."""
    nodes, weights = special.roots_legendre(48)
    axes = {
        name: [(x, 1.0) for x in own if known.get(name, x) == x] for name, own in levels.items()
    }
    for name in continuous:
        means = [x for key, x in values.items() if f"{name}_mean" in key] or [0.0]
        sd = next((x for key, x in values.items() if key.endswith(f"{name}_sd")), 1.0)
        half = 6 * sd + np.ptp(means) / 2
        axes[name] = list(zip(np.mean(means) + half * nodes, half * weights, strict=True))
        if name in known:
            own = known[name]
            axes[name] = [(np.log(own), 1 / own) if name == "mass" else (own, 1.0)]
    cases = list(product(*axes.values()))
    kinds = pd.DataFrame([[x for x, _ in case] for case in cases], columns=list(axes))
    mass = np.array([np.prod([weight for _, weight in case]) for case in cases])
    mass *= stats.norm.pdf(kinds[[x for x in continuous if x in ("lambda0", "sigma")]]).prod(axis=1)
    group = "[" + kinds["sex"] + "]" if "sex" in kinds else pd.Series("", kinds.index)
    if "mass" in continuous:
        sd = values["log_mass_sd"]
        deviate = (kinds["mass"] - ("log_mass_mean" + group).map(values)) / sd
        mass *= stats.norm.pdf(deviate) / sd
        kinds["mass"] = np.exp(kinds["mass"])
    if "fat" in continuous:
        rho, sd = values["fat_log_mass_correlation"], values["fat_sd"]
        mean = ("fat_mean" + group).map(values) + rho * sd * deviate
        mass *= stats.norm.pdf(kinds["fat"], mean, sd * np.sqrt(1 - rho**2))
    return kinds, mass


def loglik(values, levels, continuous, share):
    """`share` gives that of each kind of animal in a year: by kind, and by cell or 1."""
    table, total = records(), 0.0
    log_density = values["density_coef[Intercept]"] + values["density_coef[forest]"] * FOREST
    by_cell = np.exp(log_density) * (CELL / 1000) ** 2

    def expected(year, known, counts):
        kinds, mass = _kinds(known, levels, continuous, values)
        chance = chances(counts, kinds, values)
        return mass @ (share(kinds, year) * (chance if counts.any() else 1 - chance)) @ by_cell

    for year in YEARS:
        animals = table[table.session == year].groupby("individual")
        for _, own in animals:
            counts = np.bincount(own.detector - 1, minlength=len(TRAPS))
            total += np.log(expected(year, own.iloc[0].dropna().to_dict(), counts))
        total -= expected(year, {}, np.zeros(len(TRAPS))) + special.gammaln(animals.ngroups + 1)
    return total
