"""Simulated surveys of a Jolly-Seber population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...data.habitat import Habitat
from ...data.layout import Layout
from ...data.session import Session
from ...distributions.spacing import design_spacing
from ...errors import ModelError, raise_problems
from ...io.progress import shows_progress
from ...kernels.arrays import Bools, Floats, Ints, Parameters
from ...kernels.joint.observation import widest_survey
from ...kernels.jolly_seber.finds import FindScale
from ...kernels.jolly_seber.moves import MOVEMENT_KERNELS
from ...kernels.jolly_seber.process import Dynamics, OpenDesign
from ...kernels.jolly_seber.rates import Turnover
from ...kernels.lives.simulate import LifeSimulator
from ...kernels.space.mesh import Mesh
from ..formulas.links import LOG
from ..jolly_seber.turnover import choice_problems, inside_range
from ..survival import LOGLOG
from .closed import check_records
from .keywords import spelt_out
from .observe import Present, observe, with_classes
from .open import SimulatedOpenSurvey, by_interval, checked_times
from .sources import COLLAR_KEYWORDS, true_parameters
from .true_parameters import keyword_problems, numbers_of


class SimulatedJollySeberSurvey(SimulatedOpenSurvey):
    """A `SimulatedOpenSurvey` with `recoveries`, the table of the animals that were found dead."""

    recoveries: pd.DataFrame


def draw_survey(
    real: Sequence[Session],
    unit: str,
    design: OpenDesign,
    parameters: Parameters,
    rng: np.random.Generator,
    classes: pd.DataFrame,
    causes: Sequence[str],
    placed_share: float = 1.0,
) -> SimulatedJollySeberSurvey:
    """A new population, seen in sessions like the real ones."""
    simulator, sessions = LifeSimulator(Dynamics(design, parameters), parameters), []
    entrants = simulator.whole_population(rng)

    def detect(t: int, animals: Ints, centres: Floats, klass: Ints, _: Bools) -> tuple[Ints, Ints]:
        present = Present(animals, centres, klass)
        new, seen = observe(real[t], t, design.observation, parameters, present, rng)
        sessions.append(with_classes(new, classes, entrants.klass[animals[seen]]))
        return seen, new.removed_on

    centres, ends = simulator.run(entrants, detect, rng)
    dead = np.flatnonzero(ends.last_alive >= 0)
    x, y = np.where(rng.random((len(dead), 1)) < placed_share, ends.place[dead], np.nan).T
    table = {
        "individual": (dead + 1).astype(str),
        "session": np.array([each.name for each in real])[ends.last_alive[dead]],
        "x": x,
        "y": y,
    } | ({"cause": np.array(causes)[ends.cause[dead]]} if causes else {})
    recoveries = pd.DataFrame(table).join(classes.iloc[entrants.klass[dead]].reset_index(drop=True))
    survey = SimulatedJollySeberSurvey.from_sessions(sessions, unit)
    survey._set(centres=centres, alive=np.isfinite(centres[..., 0]), recoveries=recoveries)
    return survey


@dataclass(frozen=True, eq=False)
class TrueTurnover:
    """The arguments of `simulate_jolly_seber`, checked and laid out."""

    sessions: list[Session]
    unit: str
    design: OpenDesign
    parameters: Parameters
    causes: list[str]

    @classmethod
    def of(
        cls,
        detectors: Layout,
        habitat: Habitat,
        *,
        times: Any,
        density: Any,
        survival: Any,
        recruitment: Any,
        dispersal: Any = None,
        kernel: str = "normal",
        settlement: str = "habitat",
        recovery: Any = 0.0,
        **detection: Any,
    ) -> Self:
        own_keywords = {k: v for k, v in detection.items() if k not in COLLAR_KEYWORDS}
        problems = keyword_problems(own_keywords) + choice_problems(kernel, settlement)
        if (dispersal is None) != (kernel == "none"):
            problems.append("Give dispersal, the mean distance moved, or else kernel='none'.")
        raise_problems(problems, "simulate_jolly_seber", ModelError)
        times, largest = checked_times(times), np.finfo(float).max
        size, first = (
            len(times) - 1,
            true_parameters(detectors, habitat, density=density, **detection),
        )
        if isinstance(survival, str):
            survives = np.tile(numbers_of("survival", survival, habitat, "logit"), (size, 1))
        else:
            survives = by_interval("survival", survival, size, 1.0)[:, None]
        by_cause = recovery if isinstance(recovery, Mapping) else {"": recovery}
        found = np.column_stack(
            [by_interval("recovery", x, size, 1.0) for x in by_cause.values() or [0]]
        )
        if (lost := 1 - found.sum(axis=1, keepdims=True)).min() < -1e-9:
            raise ModelError(
                "recovery gives each cause's share of all deaths, so their sum is at most 1."
            )
        parameters = first.parameters | {
            "survival": LOGLOG.forward(inside_range(LOGLOG, survives)).ravel(),
            "recruitment": np.log(
                inside_range(LOG, by_interval("recruitment", recruitment, size, largest))
            ),
            "dispersal": np.log(
                inside_range(
                    LOG,
                    by_interval("dispersal", 1 if dispersal is None else dispersal, size, largest),
                )
            ),
            "recovery": np.log(inside_range(LOG, found) / np.maximum(lost, 1e-15)).ravel(),
            "cause_share": np.zeros(1),
        }
        rows = [np.arange(each.size).reshape(1, *each.shape) for each in (survives, found)]
        each = np.arange(size)[None]
        moves = MOVEMENT_KERNELS[kernel], settlement == "density"
        turnover = Turnover(np.diff(times), rows[0], each, each, rows[1], None, 1, *moves, 1)
        observation, function = (
            first.observation.of_sessions([0] * len(times)),
            first.observation.function,
        )
        own = {name: observation.rows_by_class(name) for name in function.parameters}
        scale, (widest, values) = None, widest_survey(first.observation, parameters)
        if all(
            x is not None and np.isfinite(function.log_volume(widest.shapes(values)[:, 0])[0])
            for x in own.values()
        ):
            scale = FindScale(
                function, {name: x[:, :-1] for name, x in own.items() if x is not None}
            )
        sigma = float(np.exp(parameters["sigma"].min()))
        spacing = design_spacing(
            habitat.spacing, max(sigma, habitat.spacing), function, pooled=survives.shape[1] == 1
        )
        mesh = Mesh((first.mask,) * len(times), len(parameters["density"]), (spacing,) * len(times))
        sessions = [
            replace(
                first.session, name=str(at + 1), occasions=first.session.occasions.assign(time=time)
            )
            for at, time in enumerate(times)
        ]
        causes = [str(cause) for cause in recovery] if isinstance(recovery, Mapping) else []
        truth = cls(
            sessions, first.unit, OpenDesign(observation, mesh, turnover, scale), parameters, causes
        )
        check_records(first, truth.expected().sum())
        return truth

    def expected(self) -> Floats:
        """E[N] by session."""
        return Dynamics(self.design, self.parameters).expected_numbers()[0][0]

    def draw(self, rng: np.random.Generator) -> SimulatedJollySeberSurvey:
        given = self.sessions, self.unit, self.design, self.parameters
        return draw_survey(*given, rng, pd.DataFrame(index=range(1)), self.causes)


@shows_progress
def simulate_jolly_seber(
    detectors: Layout,
    habitat: Habitat,
    *,
    times: Any,
    density: Any,
    survival: Any,
    recruitment: Any,
    dispersal: Any = None,
    kernel: str = "normal",
    settlement: str = "habitat",
    recovery: Any = 0.0,
    random_seed: Any = None,
    **detection: Any,
) -> SimulatedJollySeberSurvey:
    """Simulate surveys of the population of `jolly_seber_model`, in continuous space.

    Parameters
    ----------
    detectors : Detectors or Windows, or a dict of them by source
    habitat : Habitat
    times : list of float
        When each session is. The survey keeps them as the column `time`.
    density : float, array or str
        Animals per km² in the first session, as for `simulate`. Recruits arrive in proportion.
    survival, recruitment : float or list
        Per unit of time: one value, or one for each interval. `survival` may name a habitat column.
    dispersal : float or list
        The mean distance moved between sessions, in the coordinates' unit.
    kernel, settlement
        As for `jolly_seber_model`.
    recovery : float, list or dict
        The chance that a death is recovered. A dict gives, for each cause, the chance that a death
        is of that cause and recovered. Recoveries have a place unless σ varies within a session.
    random_seed : int or numpy.random.Generator, optional
    **detection
        `detection`, or else `sigma`, `lambda0` or `p0`, `kappa` and `function`; and `occasions`
        (in each session), `collars`, `fixes`, `tagged` and `unit`: all as for `simulate`.

    Returns
    -------
    Survey
        With the table `.recoveries`; and the truth, as `.centres` by animal, session and axis
        (NaN unless alive) and `.alive`. An animal's name is its row there, counted from 1.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> rates = dict(density=50, survival=0.7, recruitment=0.4, dispersal=80, recovery=0.3)
    >>> grid = scr.examples.grid(6, 100)
    >>> survey = scr.simulate_jolly_seber(*grid, times=[0, 1, 3], **rates, lambda0=1, sigma=60)
    >>> survey.alive.shape[1], list(survey.recoveries)
    (3, ['individual', 'session', 'x', 'y'])
    """
    rates = {
        "survival": survival,
        "recruitment": recruitment,
        "dispersal": dispersal,
        "recovery": recovery,
    }
    given = {"times": times, "density": density, "kernel": kernel, "settlement": settlement}
    return TrueTurnover.of(detectors, habitat, **given, **rates, **spelt_out(detection)).draw(
        np.random.default_rng(random_seed)
    )
