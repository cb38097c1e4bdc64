from . import datasets as datasets
from .data.cameras import read_camtrap_dp as read_camtrap_dp
from .data.cameras import read_camtrapr as read_camtrapr
from .data.detectors import Detectors as Detectors
from .data.habitat import Habitat as Habitat
from .data.read_oscr import read_oscr as read_oscr
from .data.read_secr import read_secr as read_secr
from .data.session import Session as Session
from .data.survey import Survey as Survey
from .data.windows import Windows as Windows
from .data.write_secr import write_secr as write_secr
from .errors import DataError as DataError
from .errors import ModelError as ModelError
from .errors import SCRWarning as SCRWarning
from .io.degrees import project as project
from .io.rasters import write_geotiff as write_geotiff

__version__: str
