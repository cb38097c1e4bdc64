"""Our three methods beside JAGS and plain PyMC, on the same surveys with the same priors."""

import json
import math
import os
import shutil
from collections.abc import Sequence
from typing import Any

import arviz as az
import pandas as pd

import pymc_scr as scr

from ..harness import Run
from ..measure import cpu_since_start, in_new_process, peak_megabytes
from ..tables import markdown
from .surveys import NAMES, PARAMETERS, Result, fill_disk_cache, problem

METHODS = ("marginal", "scdl", "augmentation")
PEERS = ("JAGS", "JAGS with LESS", "plain PyMC")
# CPU seconds for each peer, by survey.
CAPS = dict(zip(NAMES, (60.0, 180.0, 120.0), strict=True))


def _fit(name: str, contender: str, draws: int, cap: float) -> Result:
    chosen = problem(name)
    if contender == "plain PyMC":
        from .plain_pymc import fit_plain_pymc  # our own fits should not pay to import nutpie

        return fit_plain_pymc(chosen, 20 * draws, cap)
    if contender in PEERS:
        from .jags import fit_jags

        return fit_jags(chosen, "LESS" in contender, 20 * draws, cap)
    model = chosen.model(contender)
    setup = cpu_since_start()
    posterior = scr.sample(model, draws, cores=1, random_seed=1, progressbar=False)["posterior"]
    found = {parameter: posterior[parameter].to_numpy() for parameter in PARAMETERS}
    return Result(found, setup, cpu_since_start() - setup, peak_megabytes())


def measure(name: str, contender: str, draws: int, cap: float) -> dict[str, Any]:
    """Fit one survey, and summarise the draws."""
    result = _fit(name, contender, draws, cap)

    def ess(values: Any) -> float:
        # A peer's one short chain says little of its tails, so it gets the kinder bulk ESS.
        tail = math.inf if contender in PEERS else az.ess(values, method="tail", prob=(0.05, 0.95))
        return min(az.ess(values), tail)

    moments = {
        parameter: [float(x) for x in (values.mean(), values.std(), az.mcse(values), ess(values))]
        for parameter, values in result.draws.items()
    }
    return result._asdict() | {"draws": moments}


def _kept_or_measured(run: Run, name: str, contender: str) -> dict[str, Any]:
    file = run.folder / f"{name} by {contender}.json"
    cap = run.size(float(os.environ.get("PYMC_SCR_PEER_CAP", CAPS[name])), 2.0)
    if not file.exists() or (run.fresh and run.wants("peers" if contender in PEERS else "ours")):
        arguments = name, contender, run.size(1000, 25), cap
        try:
            # A gradient can be so slow that nutpie cannot be stopped between draws.
            found = (
                measure(*arguments)
                if run.quick
                else in_new_process(measure, *arguments, timeout=2 * cap + 90)
            )
        except TimeoutError:
            found = Result({}, math.nan, math.nan, math.nan, True)._asdict()
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())


def disagreement(
    ours: dict[str, list[float]], theirs: dict[str, list[float]]
) -> tuple[float, bool]:
    """The largest gap between means, in sd; and whether Monte Carlo error and 0.1 sd cover all."""
    gaps, is_explained = [], True
    for parameter, (mean, sd, error, _) in ours.items():
        other, _, other_error, _ = theirs[parameter]
        gaps.append(abs(other - mean) / sd)
        is_explained &= abs(other - mean) < 0.1 * sd + 4 * math.hypot(error, other_error)
    return max(gaps), is_explained


def _row(name: str, contender: str, found: dict[str, Any], default: dict[str, Any]) -> dict:
    row = {"survey": name, "sampler": contender}
    row |= {"set-up, s": found["setup"], "MB": found["megabytes"], "capped": found["is_capped"]}
    if not found["draws"]:
        return row | {"agrees": "no draws"}
    ess = min(moments[3] for moments in found["draws"].values())
    gap, agrees = disagreement(default["draws"], found["draws"])
    return row | {
        "N": found["draws"]["N"][0],
        "σ": found["draws"]["sigma"][0],
        "agrees": f"{'yes' if agrees else 'NO'} ({gap:.2f} sd)",
        "ESS": ess,
        "ESS/s": ess / found["sampling"],
    }


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("peers.samplers", __doc__, argv, parts=("ours", "peers"))
    methods = run.size(METHODS, METHODS[:1])
    contenders = [x for x in methods + PEERS if "JAGS" not in x or shutil.which("jags")]
    if "JAGS" not in contenders:
        print("JAGS was not found, so it is left out. On Debian: apt install jags")
    if run.quick:
        contenders.remove("plain PyMC")  # it compiles for longer than the rest take
    else:
        in_new_process(fill_disk_cache, *METHODS)
    rows = []
    for name in run.size(NAMES, NAMES[:1]):
        found = {contender: _kept_or_measured(run, name, contender) for contender in contenders}
        own = [_row(name, *item, found["marginal"]) for item in found.items()]
        rows += [row | {"our lead": own[0]["ESS/s"] / row.get("ESS/s", math.nan)} for row in own]
    table = pd.DataFrame(rows)
    print(markdown(table))
    # The speed page has our other methods, and Norway.
    shown = table[~table["sampler"].isin(METHODS[1:]) & (table["survey"] != "Norway")]
    run.publish(
        "peers", "fits", markdown(shown.drop(columns=["set-up, s", "MB", "capped"]).dropna())
    )
    # LESS is an approximation, and a chain with a handful of effective draws shows nothing.
    judged = table[~table["sampler"].str.contains("LESS") & (table["ESS"] > 30)]
    if len(wrong := judged[judged["agrees"].str.startswith("NO")]):
        raise SystemExit(f"These posteriors disagree with the default method's:\n{wrong}")


if __name__ == "__main__":
    main()
