"""Simulated telemetry."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.session import Session
from ...data.sources.fixes import Fixes
from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.joint.collars import Collars
from ...kernels.joint.observation import JointObservation


def draw_fixes(
    real: Session,
    index: int,
    observation: JointObservation,
    parameters: Parameters,
    animals: tuple[Ints, Floats, Ints],
    seen: Ints,
    rng: np.random.Generator,
) -> Fixes | None:
    """Each real collar again, with as many fixes, on an animal that is chosen as the real one was.

    `animals` has the numbers, centres and classes of those present, of which `seen` were detected.
    """
    if real.sources is None or (fixes := real.sources.fixes) is None:
        return None
    names, xy = ("other " + fixes.collars["individual"]).to_numpy(object), fixes.xy.copy()
    is_kept, (numbers, centres, klass) = np.ones(len(names), bool), animals
    is_member = fixes.animals(real.individuals) >= 0
    if observation.elsewhere is not None:
        for collar, offsets in observation.elsewhere.draw(parameters, index, rng).items():
            xy[fixes.collar == collar] = fixes.means[collar] + offsets
    elif not is_member.any() and not fixes.xy.any():
        is_member[:] = True  # stand-ins, in a simulation from known values
    part = observation.parts[-1]
    if is_member.any() and isinstance(part.observation, Collars):
        pool = seen if fixes.tagged == "caught" else np.arange(len(numbers))
        collars = rng.permutation(np.flatnonzero(is_member))
        is_kept[collars[len(pool) :]] = False
        wearer = np.full(len(names), -1)
        wearer[collars[: len(pool)]] = rng.permutation(pool)[: len(collars)]
        prefix = "other " * (fixes.tagged == "elsewhere")
        names[wearer >= 0] = [f"{prefix}{number + 1}" for number in numbers[wearer[wearer >= 0]]]
        at = np.flatnonzero(wearer[fixes.collar] >= 0)
        who = wearer[fixes.collar[at]]
        scale = part.observation.sessions[int(part.local(np.array(index)))].scale[klass[who]]
        xy[at] = centres[who] + part.observation.home_range(part.own(parameters)).draw(scale, rng)
    if not is_kept.any():
        return None
    table, at = pd.DataFrame({"individual": names[is_kept]}, dtype=str), is_kept[fixes.collar]
    return replace(fixes, collars=table, collar=np.cumsum(is_kept)[fixes.collar[at]] - 1, xy=xy[at])
