"""The jobs of jobs.py on this checkout and on the first release, in turn, each in a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..harness import ROOT, Run, field_data
from ..tables import figures, markdown
from . import jobs

RELEASE = "024693f"


def release_in(folder: Path) -> Path:
    """Its package, which is kept there with its compiled kernels."""
    if not (folder / "pymc_scr").is_dir():
        command = ["git", "archive", RELEASE, "pymc_scr"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
    return folder.resolve()


def measure(root: Path, seed: str, *names: str) -> float:
    """The last job's figure, from the package in this folder."""
    settings = {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    settings["PYMC_SCR_FIELD_DATA"] = str(field_data() or "")
    command = [sys.executable, "-P", jobs.__file__, seed, *names]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    if Path(found["package"]).parents[1] != root:
        raise RuntimeError(f"{names} imported {found['package']}, not the package in {root}.")
    return found["figure"]


def warm_up(release: Path, names: Sequence[str]) -> None:
    """Fill the disk caches. The release never changes, so once is enough for it."""
    compiling = [name for name in names if jobs.JOBS[name].fills_a_cache]
    new = [name for name in compiling if not (release / f"{name}.warm").exists()]
    for root, own in (release, new), (ROOT, compiling):
        if own:
            measure(root, jobs.WARM_UP, *own)
    for name in new:
        (release / f"{name}.warm").touch()


def one_round(name: str, release: str, rng: np.random.Generator) -> list[dict[str, float]]:
    """Both sides, with one seed, in random order."""
    sides, seed = [("release", Path(release)), ("checkout", ROOT)], str(rng.integers(2**30))
    return [{side: measure(root, seed, name) for side, root in sides[:: rng.choice([1, -1])]}]


def summarised(name: str, rounds: pd.DataFrame) -> dict[str, Any]:
    """Medians, and the range of the rounds' gains."""
    unit, gains = jobs.JOBS[name].unit, rounds["checkout"] / rounds["release"]
    gains = gains if unit == jobs.RATE else 1 / gains
    spread = f" ({figures(gains.min(), 2)} to {figures(gains.max(), 2)})" * (len(gains) > 1)
    medians = {side: rounds[side].median() for side in ("release", "checkout")}
    return {
        "job": name,
        "unit": unit,
        **medians,
        "times as fast": figures(gains.median(), 2) + spread,
    }


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("speed.side_by_side", __doc__, argv, list(jobs.JOBS))
    names = list(run.few({name: 0 for name in jobs.JOBS if run.wants(name)}))
    if field_data() is None and any(name.startswith("bears") for name in names):
        sys.exit("The bears need secr's files: set PYMC_SCR_FIELD_DATA, or use --only.")
    release = release_in(run.runs / RELEASE)
    if not run.report:
        warm_up(release, names)
    rows = []
    for name in names:
        rounds = {name: partial(one_round, name, str(release))}
        rows.append(summarised(name, run.measure(name, rounds, jobs.JOBS[name].rounds)))
    run.publish("speed", "side-by-side", markdown(rows))


if __name__ == "__main__":
    main()
