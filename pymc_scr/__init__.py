"""Spatial capture-recapture for PyMC: declarative specs in, a plain ``pm.Model`` out."""

import sys
from importlib import import_module
from types import ModuleType

import lazy_loader

# The public names are listed in __init__.pyi. Reading files need not wait for PyMC to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.1.0"


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the subpackage study/ would otherwise put it in the place of the function.
        if name != "study" or not isinstance(value, ModuleType):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, tuple[str]]:
        # cloudpickle knows only plain modules, and sends this one with any code that mentions it.
        return import_module, (self.__name__,)


sys.modules[__name__].__class__ = _Package
