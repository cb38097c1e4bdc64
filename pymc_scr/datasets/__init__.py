"""Published field data, fetched from their authors' repositories on first use.

Set ``PYMC_SCR_DATA`` to a folder that holds the files to work without a network.
"""

from ._tost import Tost, tost
from ._voles import voles
from ._wolverines import wolverine_norway, wolverine_open, wolverine_search

__all__ = ["Tost", "tost", "voles", "wolverine_norway", "wolverine_open", "wolverine_search"]
