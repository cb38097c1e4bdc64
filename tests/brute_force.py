"""Small random surveys, and their likelihood written out occasion by occasion in NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_scr as scr

OCCASIONS, SPACING, SEXES = 4, 40.0, ("f", "m")


def decay(function, distance, sigma, kappa):
    scaled = distance / sigma
    if function == "hazardrate":
        with np.errstate(divide="ignore", over="ignore"):
            return -np.expm1(-(scaled**-kappa))
    power = {"halfnormal": 2, "exponential": 1, "power": kappa}[function]
    return np.exp(-(scaled**power) / (2 if function == "halfnormal" else 1))


def over_rectangle(function, centres, bounds, sigma, kappa):
    """∫ g over a window, by Gauss-Legendre on the four parts around the cusp."""
    nodes, weights = special.roots_sh_legendre(14)
    nodes, weights = nodes**2, 2 * nodes * weights
    axes = []
    for at, (low, high) in zip(centres.T, np.reshape(bounds, (2, 2)), strict=True):
        cusp = np.clip(at, low, high)[:, None]
        lengths = low - cusp, high - cusp
        offsets = np.hstack([cusp + length * nodes for length in lengths]) - at[:, None]
        axes.append((offsets, np.hstack([abs(length) * weights for length in lengths])))
    (dx, across), (dy, up) = axes
    g = decay(function, np.hypot(dx[:, :, None], dy[:, None, :]), sigma, kappa)
    return np.einsum("sij,si,sj->s", g, across, up)


@dataclass
class Design:
    """A survey with all that a closed model allows: effort, covariates, sexes and removals."""

    kind: str
    function: str
    form: str
    seed: int = 0
    is_area: bool = False
    has_trials: bool = False
    has_behaviour: bool = True
    is_even: bool = False  # effort is steady, and no parameter varies by detector

    def __post_init__(self):
        rng, size = np.random.default_rng(self.seed), 4 if self.is_area else 11
        self.effort = rng.choice([0, 0.5, 1, 1, 1, 2], (size, OCCASIONS))
        if self.is_even:
            self.effort = np.tile(rng.choice([0.5, 1, 2], (size, 1)), OCCASIONS)
        self.cover, self.rain = rng.normal(size=size), np.array([0.0, 1.0, 0.0, 0.4])
        self.trials = rng.integers(1, 4, (size, OCCASIONS)) if self.has_trials else None
        if self.is_area:
            corners = np.array([[0, 0], [160, 0], [0, 170], [150, 150]]) + 0.0
            far = corners + rng.uniform(70, 140, (size, 2))
            self.bounds = np.column_stack([corners, far])[:, [0, 2, 1, 3]]
            table = pd.DataFrame(self.bounds, columns=["xmin", "xmax", "ymin", "ymax"])
            layout = scr.Windows(table.assign(cover=self.cover), self.kind, effort=self.effort)
        else:
            self.xy = rng.uniform(0, 300, (size, 2))
            self.xy[:5, 1] = self.xy[0, 1]  # a line of detectors, which the kernels sum together
            table = {"x": self.xy[:, 0], "y": self.xy[:, 1], "cover": self.cover}
            layout = scr.Detectors(table, self.kind, effort=self.effort, trials=self.trials)
        self.records = pd.concat([self._history(rng, animal) for animal in range(7)])
        given = self.records.assign(occasion=lambda t: t.occasion + 1, detector=lambda t: t.at_ + 1)
        unused = ["at_", "detector"] if self.is_area else ["at_", "x", "y"]
        occasions = {"occasion": np.arange(OCCASIONS) + 1, "rain": self.rain}
        self.survey = scr.Survey(layout, given.drop(columns=unused), pd.DataFrame(occasions))
        cells = SPACING * np.argwhere(rng.random((13, 12)) < 0.85) - 90
        extra = {"food": rng.normal(size=len(cells)), "usable": rng.choice([0.4, 1], len(cells))}
        self.habitat = scr.Habitat({"x": cells[:, 0], "y": cells[:, 1]} | extra, closed=True)

    def _history(self, rng, animal):
        rows, sex = [], ("f", "m", None)[animal % 3]
        for occasion in np.sort(rng.choice(OCCASIONS, rng.integers(1, 4), replace=False)):
            most = 1 if self.kind in ("multi", "exclusive") else rng.integers(1, 3)
            for at in rng.permutation(np.flatnonzero(self.effort[:6, occasion]))[:most]:
                count = rng.integers(1, 4) if self.kind == "count" and not self.is_area else 1
                count = rng.integers(self.trials[at, occasion]) + 1 if self.has_trials else count
                place = rng.uniform(*self.bounds[at].reshape(2, 2).T) if self.is_area else (0, 0)
                rows.append((f"a{animal}", occasion, at, count, *place, sex))
        columns = ["individual", "occasion", "at_", "count", "x", "y", "sex"]
        table = pd.DataFrame(rows, columns=columns)
        return table.assign(removed=(animal == 1) & (table.occasion == table.occasion.max()))

    def model(self, **options):
        behaviour = " + caught_before + caught_here_before" * self.has_behaviour
        cover = "" if self.is_even else " + cover"
        formulas = {self.form: "~ rain + sex" + cover + behaviour, "sigma": "~ sex" + cover}
        kappa = {"kappa": "~ sex"} if self.function in ("power", "hazardrate") else {}
        options.setdefault("method", scr.Marginal(spacing=SPACING, tolerance=1e-12))
        detection = scr.Detection(self.function, **formulas, **kappa)
        return scr.closed_model(
            self.survey, self.habitat, density="~ food", detection=detection, **options
        )

    def _rates(self, values, sex, occasion, at, earlier):
        covariates = {
            "Intercept": 1,
            "cover": self.cover[at],
            "rain": self.rain[occasion],
            "sex[m]": sex == "m",
            "caught_before": len(earlier) > 0,
            "caught_here_before": at in earlier,
        }
        base, sigma, kappa = (
            sum(values.get(f"{name}_coef[{term}]", 0) * x for term, x in covariates.items())
            for name in (self.form, "sigma", "kappa")
        )
        return (special.expit if self.form == "p0" else np.exp)(base), np.exp(sigma), np.exp(kappa)

    def _hazard(self, centres, at, base, *shape):
        if self.is_area:
            return base * over_rectangle(self.function, centres, self.bounds[at], *shape)
        linear = base * decay(self.function, np.hypot(*(centres - self.xy[at]).T), *shape)
        return -np.log1p(-linear) if self.form == "p0" else linear

    def _occasion(self, values, centres, sex, occasion, found, earlier):
        detectors, effort = range(len(self.cover)), self.effort[:, occasion]
        rates = [self._rates(values, sex, occasion, at, earlier) for at in detectors]
        hazards = np.array([effort[at] * self._hazard(centres, at, *rates[at]) for at in detectors])
        counts, total = np.bincount(found.at_, found["count"], len(effort))[:, None], hazards.sum(0)
        if self.kind == "proximity":
            trials = self.trials[:, [occasion]] if self.has_trials else 1
            missed = np.exp(-hazards * (trials - counts))
            return (special.comb(trials, counts) * (-np.expm1(-hazards)) ** counts * missed).prod(0)
        if self.kind == "count" and not self.is_area:
            return stats.poisson.pmf(counts, hazards).prod(axis=0)
        chance = np.exp(-total)
        if len(found) and self.kind != "count":
            chance = -np.expm1(-total) / total
        for at, x, y in zip(found.at_, found.x, found.y, strict=True):
            g = decay(self.function, np.hypot(*(centres - (x, y)).T), *rates[at][1:])
            chance = chance * (effort[at] * rates[at][0] * g if self.is_area else hazards[at])
        return chance

    def likelihood(self, values, centres, name=None):
        """P(history | centre) for a named animal, or for one never detected, over its sexes."""
        own, summed = self.records[self.records.individual == name], 0.0
        stop = own.occasion.max() + 1 if own.removed.any() else OCCASIONS
        for sex in set(own.sex.dropna()) or SEXES:
            chance = special.expit(values[f"class_share[{sex}]"])
            for occasion in range(stop):
                found, earlier = (
                    own[own.occasion == occasion],
                    set(own.at_[own.occasion < occasion]),
                )
                chance = chance * self._occasion(values, centres, sex, occasion, found, earlier)
            summed = summed + chance
        return summed

    def loglik(self, values):
        """The Poisson process's log-likelihood, with centres at the cell centres."""
        table, centres = self.habitat.table, self.habitat.xy
        log_density = values["density_coef[Intercept]"] + values["density_coef[food]"] * table.food
        animals = (np.exp(log_density) * table.usable).to_numpy() * (SPACING / 1000) ** 2
        names = self.records.individual.unique()
        seen = sum(np.log(animals @ self.likelihood(values, centres, name)) for name in names)
        expected = animals @ (1 - self.likelihood(values, centres))
        return seen - expected - special.gammaln(len(names) + 1)
