"""The CPU time of each reader, and how it grows with ten times the records."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd

import pymc_scr as scr

SIDE, OCCASIONS = 20, 30


def readers(n: int) -> dict[str, Callable[[], object]]:
    """Write n records, ten to an animal, in each format, and give the calls that read them."""
    rng, start = np.random.default_rng(1), pd.Timestamp("2024-05-01")
    x, y = 500.0 * np.indices((SIDE, SIDE)).reshape(2, -1)
    traps = pd.DataFrame({"detector": np.arange(SIDE**2) + 1, "x": x + 5e5, "y": y + 6.6e6})
    animal = np.arange(n) // 10
    column, row = rng.integers(SIDE - 2, size=(2, n))[:, animal] + rng.integers(3, size=(2, n))
    seconds = rng.choice(OCCASIONS * 86_400, n, replace=False)
    records = pd.DataFrame({"session": 1, "individual": np.char.add("a", animal.astype(str))})
    records = records.assign(occasion=seconds // 86_400 + 1, detector=column * SIDE + row + 1)
    times = start + pd.to_timedelta(seconds, "s")
    pictures = records[["individual", "detector"]].assign(DateTimeOriginal=times)
    stations = traps.assign(Setup_date="2024-04-30", Retrieval_date="2024-06-01")
    cells = pd.DataFrame(np.column_stack(np.divmod(np.arange(n), 100)) * 50, columns=["x", "y"])

    def call(read: Callable, *tables: pd.DataFrame, spaced: bool = False) -> Callable:
        texts = [t.to_csv(index=False, header=not spaced, sep=", "[spaced]) for t in tables]
        return lambda: read(*map(StringIO, texts))

    return {
        "Survey": call(partial(scr.Survey, scr.Detectors(traps, "count")), records),
        "read_secr": call(partial(scr.read_secr, kind="count"), records, traps, spaced=True),
        "read_camtrapr": call(scr.read_camtrapr, pictures, stations),
        "Habitat": call(scr.Habitat, cells),
    }


def cpu_seconds(read: Callable[[], object], repeats: int) -> float:
    """The least of several runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        read()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200_000, help="the larger size")
    n = parser.parse_args().records
    small, large = readers(n // 10), readers(n)
    print(f"| reader | {n // 10:,} rows | {n:,} rows | ratio |\n|---|---|---|---|")
    for name in small:
        few, many = cpu_seconds(small[name], 3), cpu_seconds(large[name], 2)
        print(f"| `{name}` | {few:.2f} s | {many:.2f} s | {many / few:.1f} |")


if __name__ == "__main__":
    main()
