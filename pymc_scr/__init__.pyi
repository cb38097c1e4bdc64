from .data.habitat import Habitat as Habitat
from .errors import DataError as DataError
from .errors import ModelError as ModelError
from .errors import SCRWarning as SCRWarning

__version__: str
