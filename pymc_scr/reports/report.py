"""A fit as one page."""

import warnings
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from .. import __version__
from ..errors import DataError, SCRWarning, noting_warnings
from ..inference.fit import Fit
from ..io.gis.crs import Frame
from ..io.gis.polygons import read_regions
from ..io.progress import shows_progress
from ..io.replacing import replacing, writable_path
from .description import describe
from .findings import LEVEL, Findings
from .page import Section, page
from .sources import citations


def _sections(findings: Findings) -> dict[str, Section]:
    data = findings.population.survey.summary()
    words = describe(findings.model).sections()
    if (data.closure["p"] < LEVEL).any():
        findings.doubts.append(str(data.sections()["Closure"][0]))
    habitats, model = words.pop("Data")[1:], {"": words.pop("Model")} | words
    if not findings.is_bayesian:
        del model["Priors"]
    return {
        "Answer": findings.answer(),
        "Maps": findings.maps(),
        "Data": data.sections() | {"Habitat": habitats[len(habitats) == 2 :]},
        "Model": model,
        "Diagnostics": findings.diagnostics(),
    }


@shows_progress
def report(
    idata: xr.DataTree | pd.DataFrame,
    model: pm.Model,
    path: Any = "report.html",
    *,
    regions: Any = None,
    habitat: Any = None,
    name: str | None = None,
    layer: str | None = None,
    title: str = "Spatial capture-recapture report",
    draws: int | None = 400,
) -> Path:
    """Write a fit as one HTML page, which needs no other file and no network.

    It has the answer first; then maps, the data, the model in words, diagnostics, every warning
    since the data were read, and what to cite. Its maps show where animals live, so think before
    publishing one of a species that is poached.

    Parameters
    ----------
    idata : xarray.DataTree or DataFrame
        From `sample`, ``pm.sample`` or `fit_mle`.
    model : pm.Model
    path : str or Path
        The file is replaced in one step.
    regions, habitat, name, layer : optional
        Ground to count animals on, as for `abundance`. Regions are also drawn on the maps.
    title : str
    draws : int or None
        How many draws to use for counts by region and class; None takes all.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile, pymc_scr as scr
    >>> scr.report(*scr.examples.fit(), f"{tempfile.mkdtemp()}/report.html").name
    'report.html'
    """
    if not isinstance(idata, xr.DataTree | pd.DataFrame) and isinstance(path, pm.Model):
        raise DataError("The path comes last: scr.report(idata, model, 'report.html').")
    target = writable_path(path)
    # The page is where they are read.
    with noting_warnings() as noted, warnings.catch_warnings(action="ignore", category=SCRWarning):
        fit = Fit.of(idata, model, 2)
        population, survey = fit.population, fit.survey
        if regions is not None:
            crs = next((each.crs for each in population.habitats), None) or survey.crs
            regions = read_regions(regions, Frame(crs, survey.unit), name=name, layer=layer)
        findings = Findings(idata, model, regions, habitat, draws)
        sections = _sections(findings)
        cautions = list(dict.fromkeys([*findings.earlier_warnings(), *noted, *findings.doubts]))
    sections["Warnings"] = {"": [cautions or "There were none."]}
    credit = "Also credit those who collected the data."
    sections["What to cite"] = {"": [citations(population, findings.is_bayesian), credit]}
    byline = (
        f"Made by pymc_scr {__version__} on {date.today()}. Model {fit.frame.fingerprint[:12]}."
    )
    with replacing(target) as draft:
        text = page(str(title), byline, sections, len(cautions))
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
    return target
