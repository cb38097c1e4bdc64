"""What the user asks for, as plain data."""

from dataclasses import astuple, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar

from ..distributions.encoding import detection_problems
from ..distributions.user_function import function_of
from ..errors import ModelError, not_positive, raise_problems
from ..kernels.design import TOLERANCE

# Marks a field that stored studies do not know, so that it counts only where it is given.
NEWER = {"is_newer": True}


@dataclass(frozen=True, eq=False, init=False)
class Detection:
    """How the chance of detection falls with distance, and what it depends on.

    Each parameter is a formula, a number that fixes it, or a PyTensor expression on the link
    scale (logit for `p0`, log for the others). An expression holds one value, one for each
    detector, or a matrix of detectors (or 1) by occasions.

    Parameters
    ----------
    function : {"halfnormal", "exponential", "power", "hazardrate"} or DetectionFunction
        g(d) is exp(−d²/2σ²), exp(−d/σ), exp(−(d/σ)^κ) or 1 − exp(−(d/σ)^−κ); or your own.
    lambda0
        The hazard at distance 0, per unit of effort; for windows, also per unit area.
    p0
        In place of `lambda0`: the chance of detection at distance 0, for one unit of effort.
    sigma
        In the coordinates' unit.
    kappa
        The exponent of "power" and "hazardrate".
    cost
        Makes distance the cost of the cheapest path through the habitat. It is a formula on
        habitat columns for log resistance, whose intercept is left out; or each cell's resistance.
        With "~ 1", paths only go round gaps in the habitat.
    **shapes
        The parameters of your own function, by name.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.Detection("halfnormal", p0="~ caught_here_before", sigma="~ sex").formulas
    {'p0': '~ caught_here_before', 'sigma': '~ sex'}
    """

    function: Any = "halfnormal"
    lambda0: Any = None
    p0: Any = None
    sigma: Any = "~ 1"
    kappa: Any = None
    cost: Any = field(default=None, metadata=NEWER)
    shapes: dict[str, Any] | None = field(default=None, metadata=NEWER)

    def __init__(
        self,
        function: Any = "halfnormal",
        *,
        lambda0: Any = None,
        p0: Any = None,
        sigma: Any = "~ 1",
        kappa: Any = None,
        cost: Any = None,
        **shapes: Any,
    ) -> None:
        shapes = (shapes.pop("shapes", None) or {}) | shapes  # as a copy is given them
        usual = {"lambda0": lambda0, "p0": p0, "sigma": sigma, "kappa": kappa}
        vars(self).update(usual, function=function, cost=cost, shapes=shapes or None)
        given = [name for name, value in (usual | shapes).items() if value is not None]
        raise_problems(detection_problems(function, given), "Detection", ModelError)

    @property
    def base_name(self) -> str:
        """Which form this is: "lambda0" or "p0"."""
        return "lambda0" if self.p0 is None else "p0"

    @property
    def formulas(self) -> dict[str, Any]:
        """Every parameter of this function and form, with "~ 1" where none was given."""
        given = vars(self) | (self.shapes or {})
        names = [self.base_name, *function_of(self.function).parameters]
        return {name: "~ 1" if given.get(name) is None else given[name] for name in names}


@dataclass(frozen=True, kw_only=True)
class Method:
    """What all methods share."""

    tolerance: float = TOLERANCE
    # Stored fits hash these fields by place. Any newer one counts by name, unless at its default.
    _first_fields: ClassVar[int]

    @property
    def is_categorical(self) -> bool:
        """Whether activity centres sit at the centres of cells."""
        return vars(self).get("centres") == "categorical"

    def key(self) -> list[Any]:
        """What stands for it in a fingerprint."""
        newer = [
            (f.name, vars(self)[f.name], f.default) for f in fields(self)[self._first_fields :]
        ]
        changed = [(name, value) for name, value, default in newer if value != default]
        return [type(self).__name__, *astuple(self)[: self._first_fields], *changed]

    def _problems(self) -> list[str]:
        return []

    def __post_init__(self) -> None:
        problems = self._problems()
        if not (isinstance(self.tolerance, Real) and 1e-100 <= self.tolerance <= 0.5):
            problems.append(f"tolerance must be between 1e-100 and 0.5, not {self.tolerance!r}.")
        if vars(self).get("centres", "continuous") not in ("continuous", "categorical"):
            problems.append("centres must be 'continuous' or 'categorical'.")
        raise_problems(problems, type(self).__name__, ModelError)


@dataclass(frozen=True)
class Marginal(Method):
    """Integrate every activity centre out, and sample only the parameters. The default method.

    Parameters
    ----------
    spacing : float, optional
        Between integration nodes, in the coordinates' unit. The default follows from the data.
        The habitat's own spacing puts the nodes at the cell centres, as secr does.
    tolerance : float
        Hazards below this, and below this share of their peak, are cut off.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.Marginal(spacing=50)
    Marginal(tolerance=1e-06, spacing=50)
    """

    spacing: float | None = None
    _first_fields = 2

    def _problems(self) -> list[str]:
        return not_positive(spacing=self.spacing)


@dataclass(frozen=True)
class SemiComplete(Method):
    """The semi-complete data likelihood: latent centres for the detected animals only.

    Parameters
    ----------
    spacing : float, optional
        Between the nodes of the void probability, in the coordinates' unit.
    centres : {"continuous", "categorical"}
        Anywhere in the habitat, or at cell centres only.
    tolerance : float
        As for `Marginal`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.SemiComplete(spacing=100).centres
    'continuous'
    """

    spacing: float | None = None
    centres: str = "continuous"
    _first_fields = 3

    def _problems(self) -> list[str]:
        problems = not_positive(spacing=self.spacing)
        if self.centres == "categorical" and self.spacing is not None:
            problems.append("Categorical centres have their nodes at the cells. Leave spacing out.")
        return problems


@dataclass(frozen=True)
class LESS:
    """Local evaluation of the state-space (Milleret et al. 2019), an approximation.

    Parameters
    ----------
    ac_width : float, optional
        The side of each animal's square window for its activity centre, in the coordinates'
        unit. It should be 5σ or more; the default is 8σ, by a first estimate.
    extension : float, optional
        How far the window of detectors reaches beyond it. It should be 2σ or more; by default
        no detector is left out.
    layers : int, optional
        Augmented animals in each tile. The default is 15 times the animals expected in a tile,
        and at least 20.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.Augmentation(less=scr.LESS(ac_width=30, extension=12)).less
    LESS(ac_width=30, extension=12, layers=None)
    """

    ac_width: float | None = None
    extension: float | None = None
    layers: int | None = None

    def __post_init__(self) -> None:
        extension = None if self.extension == 0 else self.extension
        problems = not_positive(ac_width=self.ac_width, extension=extension)
        raise_problems(problems + not_positive(Integral, layers=self.layers), "LESS", ModelError)


@dataclass(frozen=True)
class Augmentation(Method):
    """Data augmentation: a latent z and activity centre for each of a fixed number of animals.

    Without `less`, `sample` moves the parameters with the undetected animals integrated out, and
    then draws their z and centres afresh.

    Parameters
    ----------
    size : int, optional
        The augmented population of each session, detected animals included. The default is well
        above a first estimate of N.
    less : LESS, optional
        Confine each animal to windows.
    centres : {"continuous", "categorical"}
        Anywhere in the habitat, or at cell centres only.
    tolerance : float
        As for `Marginal`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.Augmentation(size=800).size
    800
    """

    size: int | None = None
    less: LESS | None = None
    centres: str = "continuous"
    _first_fields = 4

    def _problems(self) -> list[str]:
        problems = not_positive(Integral, size=self.size)
        if not isinstance(self.less, LESS | None):
            problems.append("less must be a scr.LESS(...).")
        elif self.less and self.centres == "categorical":
            problems.append("LESS needs continuous centres.")
        elif self.less and self.less.layers and self.size:
            problems.append("size and LESS's layers both set the number of animals. Give one.")
        return problems


METHODS: dict[str, type[Method]] = {
    "marginal": Marginal,
    "scdl": SemiComplete,
    "augmentation": Augmentation,
}


def as_method(method: Any) -> Method:
    if isinstance(method, Marginal | SemiComplete | Augmentation):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    raise ModelError(
        f"{method!r} is no method. Give one of {list(METHODS)}, or scr.Marginal(...), "
        "scr.SemiComplete(...) or scr.Augmentation(...)."
    )
