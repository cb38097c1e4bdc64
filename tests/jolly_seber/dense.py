"""Tiny open surveys, and their likelihood as a sum over every entry, death and path."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import pymc_scr as scr
from tests.brute_force import decay

TIMES, CELL, OCCASIONS, SEXES, CAUSES = [0, 1, 3.5, 4], 40.0, 2, ("f", "m"), ("car", "shot")
DETECTIONS = pd.DataFrame(
    [
        ("a", 1, 1, 1, "f", 0),
        ("a", 1, 2, 2, "f", 0),
        ("a", 2, 1, 3, None, 0),
        ("a", 4, 2, 1, None, 0),
        ("b", 2, 2, 4, "m", 0),
        ("c", 1, 1, 2, None, 0),
        ("c", 4, 1, 3, None, 1),
        ("d", 1, 2, 4, "m", 0),
        ("d", 2, 1, 2, "m", 1),
        ("e", 1, 1, 1, None, 0),
        ("f", 2, 1, 3, "f", 0),
        ("g", 4, 2, 2, None, 0),
    ],
    columns=["individual", "session", "occasion", "detector", "sex", "removed"],
)
RECOVERIES = pd.DataFrame(
    [
        ("e", 3, 150.0, 20.0, "car", "m"),
        ("f", 2, np.nan, np.nan, "shot", None),
        ("h", 1, 30.0, 100.0, "shot", None),
        ("i", 3, np.nan, np.nan, "shot", "f"),
    ],
    columns=["individual", "session", "x", "y", "cause", "sex"],
)


@cache
def mass_in_square(x, y, mean):
    """∫ exp(−r/mean) / r over a cell at this offset, along rays from the origin."""

    def along(angle):
        with np.errstate(divide="ignore"):
            ends = (np.array([[x], [y]]) + CELL * np.array([-0.5, 0.5])).T / [
                np.cos(angle),
                np.sin(angle),
            ]
        near, far = max(ends.min(axis=0).max(), 0), ends.max(axis=0).min()
        return np.exp(-near / mean) - np.exp(-far / mean) if far > near else 0.0

    corners = [np.arctan2(y + b, x + a) for a, b in product([-CELL / 2, CELL / 2], repeat=2)]
    return integrate.quad(along, -np.pi, np.pi, points=corners, epsabs=1e-13, limit=200)[0]


@dataclass
class Tiny:
    """Sexes, a removal, a session with no detections, and recoveries of every sort."""

    kind: str = "count"
    kernel: str = "normal"
    settlement: str = "habitat"
    function: str = "halfnormal"
    recovery: object = "~ sex"
    is_spatial: bool = True
    class_share: str | None = None

    def __post_init__(self):
        rng = np.random.default_rng(3)
        self.traps = rng.uniform(10, 130, (4, 4, 2))  # each session has its own
        layouts = {t + 1: scr.Detectors(xy, self.kind) for t, xy in enumerate(self.traps)}
        sessions = {"session": [1, 2, 3, 4], "time": TIMES}
        self.survey = scr.Survey(layouts, DETECTIONS, OCCASIONS, sessions=sessions)
        self.xy = CELL * np.argwhere(rng.random((5, 4)) < 0.85)
        self.food, self.usable = rng.normal(size=len(self.xy)), rng.choice([0.4, 1], len(self.xy))
        table = {"x": self.xy[:, 0], "y": self.xy[:, 1], "food": self.food, "usable": self.usable}
        self.habitat = scr.Habitat(table, closed=True)

    def model(self):
        formulas = {"lambda0": "~ sex + caught_last_session", "sigma": "~ sex"}
        return scr.jolly_seber_model(
            self.survey,
            self.habitat,
            time="time",
            density="~ food + trend:food",
            detection=scr.Detection(self.function, **formulas),
            survival="~ sex + trend" + " + food" * self.is_spatial,
            recruitment="~ sex + trend",
            dispersal="~ 1" if self.kernel == "none" else "~ sex + trend",
            kernel=self.kernel,
            settlement=self.settlement,
            recoveries=RECOVERIES,
            recovery=self.recovery,
            class_share=self.class_share,
            method=scr.Marginal(CELL, tolerance=1e-13),
        )


class DenseSum:
    """One sex of a `Tiny` survey, at values by name on their natural scale."""

    def __init__(self, tiny, values, sex):
        self.tiny, self.values, self.sex = tiny, values, sex
        area = tiny.usable * (CELL / 1000) ** 2
        share = values.get(f"class_share[{sex}]")
        if tiny.class_share:
            odds = self.linear("class_share", 0, **{"m:Intercept": 1, "m:food": tiny.food})
            share = special.expit(odds if sex == "m" else -odds)
        self.surfaces = [np.exp(self.linear("density", t)) * area * share for t in range(4)]
        self.arriving = self.surfaces[:1]
        self.alive, self.survives, self.moves = self.arriving[:], [], []
        for t, length in enumerate(np.diff(TIMES)):
            phi = np.exp(-np.exp(-self.linear("survival", t))) + 0 * area
            self.survives.append(phi**length)
            self.moves.append(self.move(t))
            growth = (phi + np.exp(self.linear("recruitment", t))) ** length
            born = self.alive[t] @ (growth - phi**length)
            self.arriving.append(born * self.surfaces[t + 1] / self.surfaces[t + 1].sum())
            self.alive.append(self.alive[t] * phi**length @ self.moves[t] + self.arriving[-1])

    def linear(self, name, t, **more):
        food = self.tiny.food
        known = {"Intercept": 1, "sex[m]": self.sex == "m", "trend": t, "food": food} | more
        known |= {"trend:food": t * food}
        labels = [label for label in self.values if label.startswith(f"{name}_coef[")]
        return sum(self.values[label] * known[label[len(name) + 6 : -1]] for label in labels)

    def move(self, t):
        tiny = self.tiny
        if tiny.kernel == "none":
            return np.eye(len(tiny.xy))
        mean, offsets = np.exp(self.linear("dispersal", t)), np.abs(tiny.xy[:, None] - tiny.xy)
        length = np.hypot(*offsets.T)
        if tiny.kernel == "exponential":
            k = np.array([[mass_in_square(*each, mean) for each in row] for row in offsets])
        elif tiny.kernel == "laplace":
            k = np.exp(-length / (mean / 2))
        else:
            k = stats.norm.pdf(length, 0, mean / np.sqrt(np.pi / 2))
        k = k * (self.surfaces[t + 1] if tiny.settlement == "density" else tiny.usable)
        return k / k.sum(axis=1, keepdims=True)

    def g(self, place):
        distance = np.hypot(*(self.tiny.xy - place).T)
        return decay(self.tiny.function, distance, np.exp(self.linear("sigma", 0)), 1)

    def session(self, t, records):
        """P(an animal's records in one session | centre)."""
        own, before = (records[records.session == t + lag] for lag in (1, 0))
        rate = np.exp(self.linear("lambda0", t, caught_last_session=len(before) > 0))
        hazards, chance = rate * np.array([self.g(trap) for trap in self.tiny.traps[t]]), 1.0
        for occasion in range(1, 1 + (own.occasion.max() if own.removed.any() else OCCASIONS)):
            counts = np.bincount(own.detector[own.occasion == occasion] - 1, minlength=4)[:, None]
            if self.tiny.kind == "count":
                chance = chance * stats.poisson.pmf(counts, hazards).prod(axis=0)
            elif self.tiny.kind == "proximity":
                chance = chance * stats.bernoulli.pmf(counts, -np.expm1(-hazards)).prod(axis=0)
            elif counts.any():
                total = hazards.sum(axis=0)
                chance = chance * -np.expm1(-total) * hazards[counts.argmax()] / total
            else:
                chance = chance * np.exp(-hazards.sum(axis=0))
        return chance

    def recovered(self, t):
        """share × r by cause."""
        values, given = self.values, self.tiny.recovery
        if isinstance(given, dict):
            r = {cause: given.get(cause, values.get("recovery")) for cause in CAUSES}
            return {cause: values[f"cause_share[{cause}]"] * r[cause] for cause in CAUSES}
        if "cause" in given:
            logits = [self.linear("recovery", t, **{"cause[shot]": c == "shot"}) for c in CAUSES]
            return dict(zip(CAUSES, special.softmax([*logits, 0]), strict=False))
        total = special.expit(self.linear("recovery", t))
        return {cause: values[f"recovered_share[{cause}]"] * total for cause in CAUSES}

    def ending(self, t, records, recovery):
        """The chance, by centre, that a life ends after session t as the records say."""
        if records.removed.any():
            return float(t == records.session.max() - 1)
        if t == 3:
            return float(recovery is None)
        dies = 1 - self.survives[t]
        if recovery is None:
            return dies * (1 - sum(self.recovered(t).values()))
        dies = dies * self.recovered(t)[recovery.cause] * (t == recovery.session - 1)
        if np.isnan(recovery.x):
            return dies
        volume = 2 * np.pi * np.exp(2 * self.linear("sigma", 0))  # of either function
        return dies * (self.moves[t] @ self.g((recovery.x, recovery.y))) / volume

    def lives(self, name=None):
        """By first and last session alive: the intensity of an animal's records, or of none."""
        records, found = DETECTIONS[DETECTIONS.individual == name], np.zeros((4, 4))
        recovery = next(RECOVERIES[RECOVERIES.individual == name].itertuples(), None)
        if {*records.sex.dropna(), *RECOVERIES.sex[RECOVERIES.individual == name].dropna()} - {
            self.sex
        }:
            return found
        sessions = [self.session(t, records) for t in range(4)]
        for first, last in zip(*np.triu_indices(4), strict=True):
            if records.session.between(first + 1, last + 1).all():
                # One axis for each session's centre, so every path has an entry of its own.
                paths = self.arriving[first] * sessions[first]
                for t in range(first, last):
                    paths = (paths * self.survives[t])[..., None] * self.moves[t] * sessions[t + 1]
                found[first, last] = (paths * self.ending(last, records, recovery)).sum()
        return found


def dense_lives(tiny, values):
    """`lives` by known animal, and for the never known; and each sex's sums."""
    sexes = [DenseSum(tiny, values, sex) for sex in SEXES]
    names = pd.concat([DETECTIONS, RECOVERIES]).individual.unique()
    known = {name: sum(each.lives(name) for each in sexes) for name in names}
    return known, sum(each.lives() for each in sexes), sexes


def dense_loglik(tiny, values):
    known, unknown, sexes = dense_lives(tiny, values)
    everyone = sum(np.sum(each.arriving) for each in sexes)
    return sum(np.log(lives.sum()) for lives in known.values()) - (everyone - unknown.sum())
