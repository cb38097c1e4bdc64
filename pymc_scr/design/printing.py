"""Designs and their tables in print. Redirected output on Windows has no Greek letters."""

from typing import Any

import pandas as pd


def spelt_out(label: Any) -> Any:
    return label.replace("σ", " sigma") if isinstance(label, str) else label


class DesignTable(pd.DataFrame):
    """A table whose labels are spelt out when it is printed."""

    @property
    def _constructor(self) -> type["DesignTable"]:
        return DesignTable

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        spelt = pd.DataFrame(self).map(spelt_out).rename(index=spelt_out, columns=spelt_out)
        return spelt.to_string(*arguments, **options)
