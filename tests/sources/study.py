"""A small study with three sources and collars, and its likelihood written out in NumPy."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import pymc_scr as scr
from tests.brute_force import decay, over_rectangle

SPACING, SEXES = 25.0, ("f", "m")
OCCASIONS = {"cameras": 3, "traps": 2, "scats": 1}
BLOCKS = np.array([[0.0, 90, 0, 200], [120, 210, 40, 160]])


@dataclass
class Study:
    """Cameras in two sessions, traps in the first, and a search in the second."""

    function: str = "halfnormal"
    tagged: str | None = None
    n_fixes: int = 4
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.xy = {"cameras": rng.uniform(0, 200, (6, 2)), "traps": rng.uniform(0, 200, (5, 2))}
        homes, rows = rng.uniform(20, 180, (9, 2)), []
        for session, sources in ("1", ["cameras", "traps"]), ("2", ["cameras", "scats"]):
            for animal, source in np.argwhere(rng.random((7, 2)) < [0.7, 0.6]):
                name, home = sources[source], homes[animal]
                # Only the cameras tell the sex, and not always.
                sex = (*SEXES, None)[animal % 3] if name == "cameras" else None
                for occasion in rng.permutation(OCCASIONS[name])[: rng.integers(1, 3)]:
                    near = home + rng.normal(0, 30, 2)
                    if name == "scats":
                        at = int(near[0] > 105)
                        place = np.clip(near, BLOCKS[at, ::2] + 1, BLOCKS[at, 1::2] - 1)
                    else:
                        at = np.hypot(*(self.xy[name] - near).T).argmin()
                        place = self.xy[name][at]
                    rows.append((name, session, f"a{animal}", occasion + 1, at + 1, *place, sex))
        columns = ["source", "session", "individual", "occasion", "detector", "x", "y", "sex"]
        self.records = pd.DataFrame(rows, columns=columns)
        layouts = {
            "cameras": scr.Detectors(self.xy["cameras"], "proximity"),
            "traps": scr.Detectors(self.xy["traps"], "multi"),
            "scats": scr.Windows(pd.DataFrame(BLOCKS, columns=["xmin", "xmax", "ymin", "ymax"])),
        }
        self.surveys = {}
        for name, layout in layouts.items():
            unused = ["detector"] if name == "scats" else ["x", "y"]
            own = self.records.query("source == @name").drop(columns=["source", *unused])
            self.surveys[name] = scr.Survey(layout, own.dropna(axis=1, how="all"), OCCASIONS[name])
        cells = SPACING * np.argwhere(np.ones((15, 14))) - 70
        extra = {"food": rng.normal(size=len(cells)), "usable": rng.choice([0.4, 1], len(cells))}
        self.habitat = scr.Habitat({"x": cells[:, 0], "y": cells[:, 1]} | extra, closed=True)

        caught = self.records.drop_duplicates(["session", "individual"])
        wearers = [*caught.groupby("session").head(2)[["session", "individual"]].to_numpy()]
        wearers += [("1", "a7"), ("2", "a8")] * (self.tagged != "caught")
        rows = [
            (session, name, *place)
            for session, name in wearers
            for place in homes[int(name[1])] + rng.normal(0, 35, (self.n_fixes, 2))
        ]
        self.fixes = pd.DataFrame(rows, columns=["session", "individual", "x", "y"])

    def model(self, **options):
        options.setdefault("method", scr.Marginal(spacing=SPACING, tolerance=1e-12))
        options.setdefault("density", "~ food")
        options.setdefault(
            "detection", scr.Detection(self.function, lambda0="~ source", sigma="~ sex")
        )
        options |= {"telemetry": self.fixes, "tagged": self.tagged} if self.tagged else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*overrule the captures")
            return scr.closed_model(self.surveys, self.habitat, **options)

    def _shape(self, values, sex):
        log_sigma = values["sigma_coef[Intercept]"] + values["sigma_coef[sex[m]]"] * (sex == "m")
        return np.exp(log_sigma), np.exp(values.get("kappa", 0.0))

    def _g(self, centres, places, shape):
        distances = np.linalg.norm(centres[:, None] - np.reshape(places, (-1, 2)), axis=2)
        return decay(self.function, distances, *shape)

    def _detections(self, values, centres, shape, source, found):
        if source == "scats":
            rate = np.exp(values["lambda0_scats"])
            hazard = sum(over_rectangle(self.function, centres, each, *shape) for each in BLOCKS)
            finds = rate * self._g(centres, found[["x", "y"]].to_numpy(), shape)
            return np.exp(-rate * hazard) * finds.prod(axis=1)
        name = "lambda0_cameras_traps_coef"
        log_rate = values[f"{name}[Intercept]"] + values[f"{name}[source[traps]]"] * (
            source == "traps"
        )
        hazards, chance = np.exp(log_rate) * self._g(centres, self.xy[source], shape), 1.0
        for occasion in range(1, OCCASIONS[source] + 1):
            at, total = found.detector[found.occasion == occasion].to_numpy() - 1, hazards.sum(1)
            if source == "cameras":
                counts = np.bincount(at, minlength=hazards.shape[1])
                chance *= stats.bernoulli.pmf(counts, -np.expm1(-hazards)).prod(axis=1)
            else:
                chance *= hazards[:, at[0]] * special.exprel(-total) if len(at) else np.exp(-total)
        return chance

    def _log_fixes(self, centres, shape, fixes):
        def ring(r):
            return 2 * np.pi * r * decay(self.function, r, *shape)

        volume = integrate.quad(ring, 0, np.inf)[0]
        with np.errstate(divide="ignore"):
            return np.log(self._g(centres, fixes[["x", "y"]].to_numpy(), shape) / volume).sum(
                axis=1
            )

    def log_chance(self, values, centres, session, name=None):
        """log P(records | centre) for a named animal, or for one unknown, over its sexes."""
        own = self.records.query("session == @session and individual == @name")
        fixes, logs = self.fixes.query("session == @session and individual == @name"), []
        for sex in set(own.sex.dropna()) or SEXES:
            shape, chance = self._shape(values, sex), special.expit(values[f"class_share[{sex}]"])
            for source in ("cameras", "traps" if session == "1" else "scats"):
                found = own[own.source == source]
                chance = chance * self._detections(values, centres, shape, source, found)
            if self.tagged == "before":
                share = special.expit(values[f"tagged_share_coef[session[{session}]]"])
                chance *= share if len(fixes) else 1 - share
            is_member = self.tagged in ("caught", "before")
            with np.errstate(divide="ignore"):
                logs.append(
                    np.log(chance) + (self._log_fixes(centres, shape, fixes) if is_member else 0)
                )
        return special.logsumexp(logs, axis=0)

    def names(self, session):
        tables = [self.records, *[self.fixes] * (self.tagged == "before")]
        return sorted({name for t in tables for name in t.individual[t.session == session]})

    def _elsewhere(self, values):
        step, total = 4.0, 0.0
        plane = step * np.argwhere(np.ones((101, 101))) - 200
        for _, fixes in self.fixes.groupby(["session", "individual"]):
            centres = plane + fixes[["x", "y"]].mean().to_numpy()
            logs = [
                self._log_fixes(centres, self._shape(values, sex), fixes)
                + special.log_expit(values[f"class_share[{sex}]"])
                for sex in SEXES
            ]
            total += special.logsumexp(logs) + 2 * np.log(step)
        return total

    def loglik(self, values, split=1):
        """With centres at the cell centres, or on a lattice so many times as fine."""
        table, within = self.habitat.table, (np.argwhere(np.ones((split, split))) + 0.5) / split
        centres = (self.habitat.xy[:, None] + SPACING * (within - 0.5)).reshape(-1, 2)
        log_density = values["density_coef[Intercept]"] + values["density_coef[food]"] * table.food
        animals = np.repeat(np.exp(log_density) * table.usable, split**2).to_numpy()
        animals = animals * (SPACING / split / 1000) ** 2
        total = self._elsewhere(values) if self.tagged == "elsewhere" else 0.0
        for session in "12":
            for name in (names := self.names(session)):
                total += special.logsumexp(
                    self.log_chance(values, centres, session, name), b=animals
                )
            total += animals @ np.expm1(self.log_chance(values, centres, session))
            total -= special.gammaln(len(names) + 1)
        return total
