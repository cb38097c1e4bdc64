"""Whether a covariate's column holds numbers or classes, and what its classes are called."""

import re
from typing import Any

import numpy as np
import pandas as pd

# Numbers with more distinct values than this are a measurement, not codes for classes.
MOST_CODES = 5
MIXTURE, INDIVIDUAL = "mixture", "individual"


def effect_column(parameter: str) -> str:
    """In a table of classes: a parameter's `(1|individual)`, in standard deviations."""
    return f"(effect) {parameter}"


def count_column(covariate: str) -> str:
    """In a table of classes: how many detected animals have this very value of a measurement."""
    return f"(count) {covariate}"


def is_reserved(column: Any) -> bool:
    return str(column).startswith((effect_column(""), count_column("")))


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_covariate(column: pd.Series) -> pd.Series:
    """Numbers stay numbers, truth values become 0 and 1, and all else becomes a factor."""
    if pd.api.types.is_bool_dtype(column):
        return column.astype(np.int64)
    if is_factor(column):
        return column.cat.remove_unused_categories().cat.rename_categories(str).cat.as_ordered()
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(np.int64 if pd.api.types.is_integer_dtype(column) else np.float64)
    return as_covariate(column.astype(str).astype("category"))


def as_numbers(column: pd.Series) -> pd.Series:
    """Classes that are named by numbers, as those numbers. Any others stay as they are."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return column if numbers.isna().any() else numbers


def storable(name: str) -> str:
    """A column's name as part of a variable's: "_" stands for what netCDF or PyMC refuses."""
    return re.sub(r"[/\x00-\x1f\x7f]|:$|^\.$", "_", name)


def level_name(value: Any) -> str:
    """A class's name: 1, 1.0 and "1" are one."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
