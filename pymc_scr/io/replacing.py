"""Writes a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import DataError


def writable_path(path: Any) -> Path:
    """Where a file can be written, or else an error before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file to write, not {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        problem = "it is a folder. Add the file's name."
    elif target.exists() and not target.is_file():
        problem = "it is not an ordinary file. Choose another path."
    elif not target.parent.is_dir():
        problem = f"there is no folder {str(target.parent)!r}. Make it first."
    elif not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
        problem = "it is read-only. Choose another path."
    else:
        return target
    raise DataError(f"Cannot write {str(path)!r}: {problem}")


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a draft's path. It takes the target's place in one step, once it is all on the disk."""
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
