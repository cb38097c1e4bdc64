"""Spatial capture-recapture for PyMC: declarative specs in, a plain ``pm.Model`` out."""

import lazy_loader

# The public names are listed in __init__.pyi. Reading files need not wait for PyMC to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.1.0"
