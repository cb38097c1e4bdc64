"""Data augmentation in JAGS, over the whole habitat or with LESS."""

import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
from scipy.spatial import KDTree

from pymc_scr.distributions.encoding import detections_of

from ..measure import cpu_since_start
from .surveys import PARAMETERS, Problem, Result

# Each animal's misses are one vector node, which JAGS runs far faster than a node for each pair.
# JAGS's exp takes no vectors, but its pow does.
# The mask is looked up by interpolation, as indexing it would make every cell a parent.
MODEL = """
model {
  psi ~ dunif(0, 1)
  p0 ~ dunif(0, 1)
  sigma ~ dunif(0, largest_sigma)
  fall <- -0.5 / sigma^2
  for (i in 1:M) {
    u[i] ~ dunif(left[i], right[i])
    v[i] ~ dunif(bottom[i], top[i])
    on_land[i] ~ dbern(interp.lin(trunc(v[i]) * width + trunc(u[i]), edges, land))
    z[i] ~ dbern(1 - (1 - psi)^share[i])
    log_missed[i] <- sum(log(1 - p0 * pow(exp(1), fall * (
      (x[first[i]:last[i]] - u[i])^2 + (y[first[i]:last[i]] - v[i])^2))))
    unseen[i] ~ dpois(1 - z[i] * log_missed[i])
  }
  for (k in 1:K) {
    p[k] <- p0 * exp(fall * ((seen_x[k] - u[who[k]])^2 + (seen_y[k] - v[who[k]])^2))
    seen[k] ~ dpois(50 - logit(p[k]))
  }
  N <- sum(z)
}
"""
_WINDOW, _EXTENSION = 6, 2  # in σ
# Spare animals over the whole-habitat model's size. With fewer, tiles fill up and N is too low.
_LESS_SPARES = 2
_ADAPT, _BATCH = 50, 25


def _whole(problem: Problem, mask: np.ndarray, xy: np.ndarray, starts: np.ndarray) -> tuple:
    boxes = np.tile([0, mask.shape[1], 0, mask.shape[0]], (problem.size, 1))
    spans = np.tile([1, len(xy)], (problem.size, 1))
    return starts, boxes, np.ones(problem.size), xy, spans


def _windowed(problem: Problem, mask: np.ndarray, xy: np.ndarray, starts: np.ndarray) -> tuple:
    width, n = _WINDOW * problem.sigma, problem.survey.n_individuals
    cells = np.argwhere(mask)[:, ::-1] + 0.5
    tiles, examples = np.unique(cells // width, axis=0, return_index=True)
    layers = max(2, round(_LESS_SPARES * problem.size * width**2 / len(cells)))
    middles = np.vstack([starts[:n], np.tile((tiles + 0.5) * width, (layers, 1))])
    boxes = np.repeat(middles, 2, axis=1) + np.array([-1, 1, -1, 1]) * width / 2
    boxes = np.clip(boxes, 0, np.repeat(mask.shape[::-1], 2))
    held = KDTree(cells).query_ball_point(middles, width / 2, np.inf, return_length=True)
    tree, reach = KDTree(xy), width / 2 + _EXTENSION * problem.sigma
    near = [tree.query_ball_point(at, reach, np.inf) or [tree.query(at)[1]] for at in middles]
    stops = np.cumsum([len(each) for each in near])
    spans = np.column_stack([np.append(0, stops[:-1]) + 1, stops])
    starts = np.vstack([starts[:n], np.tile(cells[examples], (layers, 1))])
    return starts, boxes, held / width**2, xy[np.concatenate(near)], spans


def _inputs(problem: Problem, with_less: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the starting values. The cells are 1 km wide, so only the origin moves."""
    rng, (corner, mask) = np.random.default_rng(1), problem.raster()
    given = mask, problem.survey.detectors.xy - corner, problem.starts(rng) - corner
    starts, boxes, share, xy, spans = (_windowed if with_less else _whole)(problem, *given)
    found, flat, size = detections_of(problem.survey.sessions), mask.ravel(), len(starts)
    jumps = np.flatnonzero(np.diff(flat))
    edges = np.unique([0, *jumps, *jumps + 1, len(flat) - 1])
    is_seen = np.arange(size) < problem.survey.n_individuals
    data = {
        **dict(zip(("left", "right", "bottom", "top"), boxes.T, strict=True)),
        **dict(zip(("x", "y", "first", "last"), (*xy.T, *spans.T), strict=True)),
        **dict(zip(("seen_x", "seen_y"), (found.xy - corner).T, strict=True)),
        **{"M": size, "K": len(found.animal), "who": found.animal + 1, "share": share},
        **{"width": mask.shape[1], "edges": edges, "land": flat[edges], "on_land": np.ones(size)},
        **{"unseen": np.zeros(size), "seen": 0 * found.animal, "z": np.where(is_seen, 1, np.nan)},
        "largest_sigma": problem.largest_sigma,
    }
    z = np.where(is_seen, np.nan, rng.random(size) < 0.3 * share)
    initial = {"u": starts[:, 0], "v": starts[:, 1], "z": z, "psi": 0.5}
    return data, initial | {"p0": problem.p0, "sigma": problem.sigma}


def _as_r(values: dict[str, Any]) -> str:
    def vector(numbers: Any) -> str:
        return ",".join(f"{x:.10g}" for x in np.ravel(numbers)).replace("nan", "NA")

    return "".join(f'"{name}" <- c({vector(numbers)})\n' for name, numbers in values.items())


def _script(batches: int) -> str:
    """Each batch of draws is written out, so that a run stopped at the cap keeps them."""
    lines = ['model in "model"', 'data in "data"', "compile", 'parameters in "starts"']
    lines += ["initialize", 'parameters to "ready"', f"adapt {_ADAPT}"]
    for batch in range(batches):
        lines += [*(f"monitor {name}" for name in PARAMETERS), f"update {_BATCH}"]
        lines += [f'coda *, stem("batch{batch:05}_")', *(f"monitor clear {x}" for x in PARAMETERS)]
    return "\n".join([*lines, "exit\n"])


def _read_draws(folder: Path) -> dict[str, np.ndarray]:
    # The last batch may have been cut short.
    files = sorted(folder.glob("batch*chain1.txt"))[:-1]
    if len(files) < 4:
        return {}
    draws = np.hstack([np.loadtxt(file)[:, 1].reshape(-1, _BATCH) for file in files])
    names = (folder / "batch00000_index.txt").read_text().split()[::3]
    return {name: row[None, len(row) // 10 :] for name, row in zip(names, draws, strict=True)}


def fit_jags(problem: Problem, with_less: bool, draws: int, cap: float) -> Result:
    """One chain, stopped once it has used `cap` CPU seconds."""
    with TemporaryDirectory() as name:
        folder, (data, starts) = Path(name), map(_as_r, _inputs(problem, with_less))
        starts += '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n'
        texts = {"model": MODEL, "data": data, "starts": starts, "script": _script(draws // _BATCH)}
        for file, text in texts.items():
            (folder / file).write_text(text)
        setup = used = memory = 0.0
        with (folder / "log").open("w") as log:
            jags = psutil.Popen(
                ["jags", "script"], cwd=folder, stdout=log, stderr=subprocess.STDOUT
            )
        try:
            while jags.poll() is None and used < cap:
                used, memory = cpu_since_start(jags), max(memory, jags.memory_info().rss / 1e6)
                setup = setup if (folder / "ready").exists() else used
                time.sleep(0.05)
            if jags.poll():
                raise RuntimeError((folder / "log").read_text()[-2000:])
        finally:
            if jags.poll() is None:
                jags.kill()
            jags.wait()
        return Result(_read_draws(folder), setup, used - setup, memory, used >= cap)
