"""Find a data set's file, and open it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..errors import DataError
from ..io.r.stream import RObject, load_r
from ..io.r.values import array, data_frame, is_table

BASE_URL = "https://raw.githubusercontent.com"
VARIABLE = "PYMC_SCR_DATA"


@dataclass(frozen=True)
class Source:
    """A file at a fixed commit. `trimmable` accepts a local copy saved with fewer R objects."""

    repository: str
    commit: str
    path: str
    sha256: str
    trimmable: bool = False

    @property
    def url(self) -> str:
        return f"{BASE_URL}/{self.repository}/{self.commit}/{quote(self.path)}"

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


def fetch(source: Source) -> Path:
    """Give the file's path: in the user's folder if one is set, else in the download cache."""
    import pooch

    if folder := os.environ.get(VARIABLE):
        path = Path(folder).expanduser() / source.name
        remedy = f"Save {source.url} there, or unset {VARIABLE} to download it."
        if not path.is_file():
            raise FileNotFoundError(f"{VARIABLE} is {folder}, which has no {source.name}. {remedy}")
        if not source.trimmable and pooch.file_hash(str(path)) != source.sha256:
            raise DataError(f"{path}: its SHA-256 hash is not the published file's. {remedy}")
        return path
    remedy = f"Save that file in a folder, and set the environment variable {VARIABLE} to it."
    try:
        cache = pooch.os_cache("pymc_scr")
        return Path(pooch.retrieve(source.url, source.sha256, fname=source.name, path=cache))
    except OSError as error:  # requests' errors are OSErrors, and some are ValueErrors too
        raise OSError(
            f"Could not download {source.url} ({type(error).__name__}). {remedy}"
        ) from error
    except ValueError as error:
        raise DataError(
            f"The download of {source.url} has the wrong SHA-256 hash, and was discarded. {remedy}"
        ) from error


def read_objects(source: Source, *names: str) -> list[Any]:
    """Give named objects of an RData file."""
    path = fetch(source)
    try:
        objects = load_r(path, source.name)
        return [_plain(objects[name], name) for name in names]
    except (DataError, KeyError) as error:
        raise DataError(
            f"{path}: cannot read {', '.join(names)} from it. Replace it with {source.url}."
        ) from error


def _plain(value: RObject, name: str) -> Any:
    if value.type != "list":
        return array(value)
    if is_table(value):
        return data_frame(value, name)
    return {key: _plain(part, key) for key, part in value.items().items()}
