"""What the benchmarks share: their command line, their folders, and resumable replicates."""

import argparse
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_scr.studies.replicates import run_replicates
from pymc_scr.studies.worker import Job

from .digests import DIGESTS, EVIDENCE, RESULTS
from .tables import Rows, as_texts, markdown, replace_block

ROOT = Path(__file__).resolve().parents[1]
QUICK_CHAIN = {"draws": 20, "tune": 20, "chains": 1}
QUIETLY = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def grid(side: int, spacing: float) -> np.ndarray:
    """The points of a square lattice, from the origin."""
    return float(spacing) * np.indices((side, side)).reshape(2, -1).T


def field_data() -> Path | None:
    """The folder of field data that PYMC_SCR_FIELD_DATA names, or the one beside the checkout."""
    folder = Path(os.environ.get("PYMC_SCR_FIELD_DATA") or ROOT.parent / "shared" / "data")
    return folder if folder.is_dir() else None


@dataclass(frozen=True)
class Run:
    """One run of a benchmark, as its command line asks."""

    name: str
    quick: bool = False
    replicates: int | None = None
    workers: int = 1
    runs: Path = ROOT / "benchmarks" / "runs"
    only: Sequence[str] = ()
    fresh: bool = False
    report: bool = False
    docs: bool = False

    @classmethod
    def parse(
        cls, name: str, about: str | None, argv: Sequence[str] | None, parts: Sequence[str] = ()
    ) -> "Run":
        parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=about)
        add = parser.add_argument
        add("--quick", action="store_true", help="a size that only shows that the script works")
        add("--replicates", type=int, help="in place of the script's own number")
        add("--workers", type=int, default=1, help="processes to use")
        add("--runs", type=Path, default=cls.runs, help="the folder in which results are kept")
        add("--fresh", action="store_true", help="discard kept results, and start again")
        add("--report", action="store_true", help="tabulate the kept results, and run no more")
        add("--docs", action="store_true", help="write the tables and figures into docs/")
        if parts:
            add("--only", nargs="+", choices=parts, default=(), help="the parts to run")
        run = cls(name, **vars(parser.parse_args(argv)))
        if run.quick and run.docs:
            parser.error("--quick results are not for the docs")
        return run

    @classmethod
    def main(
        cls,
        name: str,
        about: str | None,
        argv: Sequence[str] | None,
        **parts: Callable[["Run"], None],
    ) -> None:
        """Run each part that the command line asks for."""
        run = cls.parse(name, about, argv, list(parts))
        for part in filter(run.wants, parts):
            parts[part](run)

    @property
    def folder(self) -> Path:
        folder = self.runs / (f"{self.name}-quick" if self.quick else self.name)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def wants(self, part: str) -> bool:
        return not self.only or part in self.only

    def size[T](self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def few[T](self, jobs: Mapping[str, T], count: int = 1) -> dict[str, T]:
        """All the jobs; or the first, in a quick run. Even a short fit takes seconds to set up."""
        return dict([*jobs.items()][: count if self.quick else None])

    def replicate(
        self, part: str, jobs: Mapping[str, Job], replicates: int | Mapping[str, int]
    ) -> pd.DataFrame:
        """Run what is missing of each job's replicates, and return the rows of them all.

        A job is a `scr.Scenario`, or any function or `functools.partial` that takes a random
        generator and returns a list of dicts. A change in its arguments is noticed and refused;
        after a change in its code, use --fresh.
        """
        if self.fresh:
            shutil.rmtree(self.folder / part, ignore_errors=True)
        return run_replicates(
            jobs,
            self.replicates or replicates,
            folder=self.folder / part,
            workers=self.workers,
            progressbar=not self.quick,
            stored_only=self.report,
        )

    def measure(
        self, part: str, jobs: Mapping[str, Job], replicates: int | Mapping[str, int] = 1
    ) -> pd.DataFrame:
        """Like `replicate`, for jobs in which a failure is a fault and not a finding."""
        table = self.replicate(part, jobs, replicates)
        if failures := [text for text in table["failure"].unique() if text]:
            raise RuntimeError("; ".join(failures))
        return table

    def publish(self, page: str, block: str, text: str) -> None:
        """Print a table. With --docs, also put it in its block of docs/evidence/PAGE.md."""
        print(f"\n{block}\n\n{text}")
        if self.docs:
            replace_block(EVIDENCE / f"{page}.md", block, text)

    def store(self, page: str, block: str, rows: Rows) -> None:
        """Print a table that is too long for the manual, and publish any digest of it.

        With --docs, it is also kept whole in benchmarks/results/PAGE.
        """
        table = as_texts(rows)
        print(f"\n{block}, in full\n\n{markdown(table)}")
        if self.docs:
            table.to_csv(RESULTS / page / f"{block}.csv", index=False, lineterminator="\n")
        if digest := DIGESTS.get((page, block)):
            self.publish(page, block, markdown(digest(table)))

    def image(self, name: str) -> Path:
        """Where to save a figure: in docs/images with --docs, or else beside the results."""
        folder = ROOT / "docs" / "images" if self.docs else self.folder
        folder.mkdir(exist_ok=True)
        return folder / f"{name}.png"
