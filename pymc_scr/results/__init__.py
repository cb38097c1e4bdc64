"""What a fit says: summaries, predictions, maps, checks and plots."""

# Importing this registers the open model with `posterior_surveys`.
from . import open_replicates as _open_replicates  # noqa: F401
