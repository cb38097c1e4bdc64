"""The jobs of jobs.py on this checkout and on a commit, in turn, each in a new process."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..harness import ROOT, field_data
from ..tables import markdown
from . import jobs

RELEASE = "024693f"


def extract(commit: str, folder: Path) -> None:
    command = ["git", "archive", commit, "pymc_scr"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")


def measure(job: str, seed: int, root: Path) -> float:
    """One job's figure, from the package in this folder."""
    settings = {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    settings["PYMC_SCR_FIELD_DATA"] = str(field_data() or "")
    command = [sys.executable, "-P", jobs.__file__, job, str(seed)]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    if not Path(found["package"]).is_relative_to(root):
        raise RuntimeError(f"{job} imported {found['package']}, not the package in {root}.")
    return found["figure"]


def compare(name: str, other: Path, rounds: int) -> dict[str, object]:
    """Medians, and the range of the rounds' gains. The side that goes first alternates."""
    unit, figures = jobs.JOBS[name].unit, {ROOT: [], other: []}
    # A first round fills the disk caches, unless the job times only what follows its own warm-up.
    for seed in range(name in jobs.NEED_NO_WARM_UP, rounds + 1):
        for root in list(figures)[:: -1 if seed % 2 else 1]:
            figures[root].append(measure(name, seed, root))
    ours, theirs = (np.array(each[-rounds:]) for each in figures.values())
    gains = ours / theirs if unit == jobs.RATE else theirs / ours
    return {
        "job": name,
        "unit": unit,
        "commit": float(np.median(theirs)),
        "checkout": float(np.median(ours)),
        "times as fast": f"{np.median(gains):.2f} ({gains.min():.2f} to {gains.max():.2f})",
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.side_by_side", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=list(jobs.JOBS), default=list(jobs.JOBS), help="the jobs")
    add("--commit", default=RELEASE, help="what to compare with; by default the release")
    add("--rounds", type=int, default=3, help="runs of each job on each side")
    given, rows = parser.parse_args(argv), []
    if given.rounds < 1:
        parser.error("--rounds must be 1 or more")
    if field_data() is None and any(name.startswith("bears") for name in given.only):
        parser.error("the bears need secr's files: set PYMC_SCR_FIELD_DATA, or use --only")
    with TemporaryDirectory() as folder:
        extract(given.commit, Path(folder))
        for name in given.only:
            rows.append(compare(name, Path(folder), given.rounds))
            print(rows[-1], file=sys.stderr)
    print(markdown(rows))


if __name__ == "__main__":
    main()
