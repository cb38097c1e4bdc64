"""Name the covariates of secr's files.

A column that the caller does not name is `cov1`, `cov2`, ... If a header names it, a copy under
that name follows the other columns, so that tables and formulas know it by both.
"""

import re
from collections.abc import Sequence

import pandas as pd

from ...errors import DataError, some
from ...io.tables.cells import Table, listed
from ...io.tables.headers import ALIASES, header_key

# A column under one of these names would be taken for more than a covariate, or says nothing.
_TAKEN = {*ALIASES, *(alias for aliases in ALIASES.values() for alias in aliases), "id", "name"}
_TAKEN |= {"usage", "covariate", "covariates", "covs", "etc", "trend"}


def covariate_names(
    given: Sequence[str] | str | None, found: int, prefix: str, option: str, name: str
) -> list[str]:
    """Return the caller's names for `found` columns, followed by generated ones."""
    names = listed(given)
    if len(names) > found:
        raise DataError(
            f"{name}: {option}= names {len(names)} columns ({some(names)}), but the file has "
            f"{found} covariate columns. Correct one or the other."
        )
    return [*names, *(f"{prefix}{i + 1}" for i in range(len(names), found))]


def add_header_names(table: Table, header: Sequence[str], prefix: str) -> None:
    """Copy each column that has a generated name, under the name that `header` has for it."""
    for i, title in enumerate(header):
        generated, present = f"{prefix}{i + 1}", set(map(header_key, table.frame))
        if generated in table.frame and _is_free(title) and header_key(title) not in present:
            table.frame[title] = table.frame[generated]


def _is_free(title: str) -> bool:
    is_word = re.match(r"(?!V\d+$)[^\W\d]", title)
    return bool(is_word) and header_key(title) not in _TAKEN


def header_names(covariates: pd.DataFrame, prefix: str) -> dict[str, str]:
    """Return the generated name and its copy's, for the copies that `add_header_names` made."""
    names, pairs = list(covariates), {}
    for i in reversed(range(len(names) - 1)):
        last = names[-1]
        may_be = names[i] == f"{prefix}{i + 1}" and _is_free(last) and not last.startswith(prefix)
        if may_be and covariates[names[i]].equals(covariates[last]):
            pairs[names[i]] = names.pop()
    return pairs
