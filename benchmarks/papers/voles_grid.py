"""The voles' posterior with activity centres summed out on a grid, by the forward algorithm.

It shares no arithmetic with the package, so it is a check on it as well as a rival design. It
can also imitate the paper's local evaluation, which gives distant traps a fixed tiny hazard.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft, optimize, special, stats

import pymc_scr as scr

from .voles_model import PAPER_REACH

_TRAP_SPACING, _MARGIN, _FLOOR, _SUBDIVISIONS = 7.0, 45.0, 1e-14, 4
_DEGREES_OF_FREEDOM, _STEP = 8, 0.01


class GridLikelihood:
    """Nodes are `divisions` to a trap spacing, so every trap's hazard is one table, shifted."""

    def __init__(self, divisions: int, cutoff: float = np.inf) -> None:
        survey, self.spacing, self._cutoff = scr.datasets.voles(), _TRAP_SPACING / divisions, cutoff
        traps, pad = survey.layouts[0].xy, round(_MARGIN / self.spacing)
        self._trap_nodes = np.rint((traps - traps.min(axis=0)) / self.spacing).astype(int) + pad
        self.shape = tuple(fft.next_fast_len(n + pad, True) for n in self._trap_nodes.max(axis=0))
        # Traps are at the corners of cells, so that no node sits on a cusp.
        across, up = ((np.arange(-n, n) + 0.5) * self.spacing for n in self.shape)
        self._distance = np.hypot(across[:, None], up)
        within = (np.arange(_SUBDIVISIONS) + 0.5) / _SUBDIVISIONS - 0.5
        across, up = (np.add.outer(fft.fftfreq(n, 1 / n), within).ravel() for n in self.shape)
        self._moves = np.hypot(across[:, None], up) * self.spacing
        self._gaps = np.diff([session.occasions["months"][0] for session in survey.sessions])
        self._mornings = [
            (session.occasions["time_of_day"] == "morning").to_numpy(int)
            for session in survey.sessions
        ]
        self._animals: dict[str, list] = {"female": [], "male": []}
        table = survey.table.astype({"session": int, "detector": int})
        for _, own in table.groupby("individual"):
            visits = {
                session - 1: (rows["occasion"].to_numpy() - 1, rows["detector"].to_numpy() - 1)
                for session, rows in own.groupby("session")
            }
            middle = self._trap_nodes[visits[min(visits)][1]].mean(axis=0)
            across, up = (
                np.clip(PAPER_REACH / self.spacing + 0.5 - abs(np.arange(n) + 0.5 - at), 0, 1)
                for n, at in zip(self.shape, middle, strict=True)
            )
            self._animals[own["sex"].iloc[0]].append((visits, across, up, own["removed"].any()))
        self.of_sex = lru_cache(maxsize=64)(self._of_sex)

    def _spectrum(self, mean: float) -> np.ndarray:
        density = np.exp(-self._moves / mean) / (2 * np.pi * mean * self._moves)
        split = self.shape[0], _SUBDIVISIONS, self.shape[1], _SUBDIVISIONS
        chance = density.reshape(split).mean(axis=(1, 3)) * self.spacing**2
        chance[0, 0] += 1 - chance.sum()  # the cell that holds the singularity
        return fft.rfft2(chance).real

    def _of_sex(self, sex: str, *values: float) -> float:
        survival, dispersal, kappa, sigma, lambda0, morning = values
        table = np.exp(-((self._distance / sigma) ** kappa))
        table[self._distance > self._cutoff] = _FLOOR
        (nx, ny), spectrum, lasting = self.shape, self._spectrum(dispersal), survival**self._gaps
        g = [table[nx - i : 2 * nx - i, ny - j : 2 * ny - j] for i, j in self._trap_nodes]
        total = np.maximum(sum(g), 1e-300)
        rates = lambda0 * np.array([1, morning])
        hazards = np.minimum(np.multiply.outer(rates, total), 100)
        odds = np.expm1(hazards) / total

        def moved(field: np.ndarray) -> np.ndarray:
            return np.maximum(fft.irfft2(fft.rfft2(field) * spectrum, self.shape), 0)

        @lru_cache
        def missed(session: int, stop: int | None = None) -> np.ndarray:
            return np.exp(-hazards[self._mornings[session][:stop]].sum(axis=0))

        unseen = [np.ones(self.shape)]
        for session in range(len(lasting), 0, -1):
            alive = lasting[session - 1]
            unseen.insert(0, 1 - alive + alive * moved(missed(session) * unseen[0]))
        summed = 0.0
        for visits, across, up, is_removed in self._animals[sex]:
            field, first, last = np.outer(across, up), min(visits), max(visits)
            for session in range(first, last + 1):
                field = lasting[session - 1] * moved(field) if session > first else field
                occasions, traps = visits.get(session, ((), ()))
                field *= missed(
                    session, occasions[-1] + 1 if is_removed and session == last else None
                )
                for occasion, trap in zip(occasions, traps, strict=True):
                    field *= odds[self._mornings[session][occasion]]
                    field *= g[trap]
            summed += np.log(field.sum() if is_removed else np.vdot(field, unseen[last]))
        return summed


def natural(position: np.ndarray) -> np.ndarray:
    """The eleven parameters, from coordinates in which their posterior is close to normal."""
    survival, dispersal, kappa = (
        special.expit(position[:2]),
        *np.exp([position[2:4], position[4:6]]),
    )
    log_sigma = position[6:8] - special.digamma(2 / kappa) / kappa
    log_rate = position[8:10] - 2 * log_sigma - special.gammaln(1 + 2 / kappa)
    rates = np.exp([log_rate[0], position[10], log_rate[1] - log_rate[0]])
    return np.concatenate([survival, dispersal, kappa, np.exp(log_sigma), rates])


def log_posterior(position: np.ndarray, likelihood: GridLikelihood) -> float:
    """Under `PAPER_PRIORS`."""
    values = natural(position)
    by_sex, (lambda0, morning, male) = values[:8].reshape(4, 2), values[8:]
    if not (by_sex[3].min() > 0.1 and (by_sex.max(axis=1) < [1, 100, 50, 20]).all()):
        return -np.inf
    prior = (
        np.log(by_sex).sum() + np.log1p(-by_sex[0]).sum() - (np.log(values[8:]) ** 2).sum() / 200
    )
    with np.errstate(all="ignore"):
        females = likelihood.of_sex("female", *by_sex[:, 0], lambda0, morning)
        males = likelihood.of_sex("male", *by_sex[:, 1], lambda0 * male, morning)
    return float(np.nan_to_num(prior + females + males, nan=-np.inf))


def _curvature(loss: Callable[[np.ndarray], float], peak: np.ndarray) -> np.ndarray:
    steps, level = _STEP * np.eye(len(peak)), loss(peak)
    up, down = (np.array([loss(peak + sign * step) for step in steps]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * level)
    for i, j in zip(*np.triu_indices(len(peak), 1), strict=True):
        hessian[i, j] = hessian[j, i] = loss(peak + steps[i] + steps[j]) - up[i] - up[j] + level
    return hessian / _STEP**2


def sample_grid(
    likelihood: GridLikelihood, draws: int, climbs: int, rng: np.random.Generator
) -> np.ndarray:
    """Independence Metropolis from a t distribution at the mode. Returns draws by parameter."""

    def loss(position: np.ndarray) -> float:
        return min(-log_posterior(position, likelihood), 1e9)

    start = np.array([1.0, 2.5, 1.1, 1.7, -0.2, 0.4, 1.3, 2.0, 2.4, 3.1, 0.6])
    widths = np.array([0.2, 0.6, 0.12, 0.18, 0.08, 0.16, 0.04, 0.06, 0.06, 0.1, 0.07])
    options = {"maxiter": climbs, "gtol": 0.05, "eps": 1e-4}
    found = optimize.minimize(lambda x: loss(start + widths * x), np.zeros(11), options=options)
    peak = start + widths * found.x
    curvatures, directions = np.linalg.eigh(_curvature(loss, peak))
    covariance = directions / np.maximum(abs(curvatures), 1.0) @ directions.T
    proposal = stats.multivariate_t(peak, covariance, df=_DEGREES_OF_FREEDOM, seed=rng)
    chain, current, weight = [], peak, -np.inf
    for position in proposal.rvs(draws):
        offered = -loss(position) - proposal.logpdf(position)
        if offered - weight > -rng.standard_exponential():
            current, weight = position, offered
        chain.append(natural(current))
    return np.array(chain)
