"""What to cite for a fit."""

from importlib.metadata import version

from .. import __version__
from ..models.jolly_seber.population import JollySeberPopulation
from ..models.population import Population, WholePopulation
from ..models.specs import Augmentation, SemiComplete

_BORCHERS = (
    "Borchers, D. L., and M. G. Efford (2008). Spatially explicit maximum likelihood methods for "
    "capture-recapture studies. Biometrics 64: 377–385."
)
_ZHANG = (
    "Zhang, W., J. D. Chipperfield, J. B. Illian, P. Dupont, C. Milleret, P. de Valpine and R. "
    "Bischof (2023). A flexible and efficient Bayesian implementation of point process models for "
    "spatial capture–recapture data. Ecology."
)
_KING = (
    "King, R., B. T. McClintock, D. Kidney and D. Borchers (2016). Capture-recapture abundance "
    "estimation using a semi-complete data likelihood approach. The Annals of Applied Statistics "
    "10: 264–285."
)
_ROYLE = (
    "Royle, J. A., and K. V. Young (2008). A hierarchical model for spatial capture–recapture "
    "data. Ecology 89: 2281–2289."
)
_MILLERET = (
    "Milleret, C., P. Dupont, C. Bonenfant, H. Brøseth, Ø. Flagstad, C. Sutherland and R. Bischof "
    "(2019). A local evaluation of the individual state-space to scale up Bayesian spatial "
    "capture–recapture. Ecology and Evolution 9: 352–363."
)
_ERGON = (
    "Ergon, T., and B. Gardner (2014). Separating mortality and emigration: modelling space use, "
    "dispersal and survival with robust-design spatial capture–recapture data. Methods in Ecology "
    "and Evolution."
)
_DUPONT = (
    "Dupont, P., C. Milleret, M. Tourani, H. Brøseth and R. Bischof (2021). Integrating dead "
    "recoveries in open-population spatial capture–recapture models. Ecosphere 12: e03571."
)
_PYMC = (
    "Abril-Pla, O., and others (2023). PyMC: a modern and comprehensive probabilistic programming "
    "framework in Python. PeerJ Computer Science 9."
)
_KALLIOINEN = (
    "Kallioinen, N., and others (2024). Detecting and diagnosing prior and likelihood sensitivity "
    "with power-scaling. Statistics and Computing 34: 57."
)


def citations(population: Population, is_bayesian: bool) -> dict[str, str]:
    """By what each is cited for."""
    title = "spatial capture-recapture for PyMC"
    found = {"software": f"The pymc_scr developers. pymc_scr {__version__}: {title}."}
    if isinstance(population, WholePopulation):
        found |= {"likelihood": _BORCHERS, "point processes": _ZHANG}
        if isinstance(population.method, SemiComplete):
            found["method"] = _KING
        if isinstance(population.method, Augmentation):
            found["method"] = _MILLERET if population.method.less else _ROYLE
    if "survival" in population.predictors:
        found["survival and dispersal"] = _ERGON
    if isinstance(population, JollySeberPopulation) and len(population.recoveries):
        found["dead recoveries"] = _DUPONT
    if is_bayesian:
        found |= {
            "sampling": f"{_PYMC} Version {version('pymc')}.",
            "prior sensitivity": _KALLIOINEN,
        }
    return found
