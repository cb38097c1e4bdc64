"""The folder in which a study keeps its settings, and each result as it finishes."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from ..errors import ModelError, raise_problems

FORMAT_VERSION = 1
_SETTINGS, _RESULTS, _LOCK, _DRAFT = "settings.json", "results.jsonl", ".lock", ".settings"
# The workers of a killed run can hold the lock for a moment longer.
_LOCK_SECONDS = 2

type Record = dict[str, Any]
type Settings = dict[str, dict[str, str]]  # digests, by scenario and setting


class Store:
    """Finished replicates by scenario and number: in memory, and in a file if there is one."""

    def __init__(self, file: BinaryIO | None = None) -> None:
        self.records: dict[tuple[str, int], Record] = {}
        self._file = file
        if file is None:
            return
        file.seek(0)
        # A kill can cut the last line short. That replicate is run again.
        whole = (text := file.read())[: text.rfind(b"\n") + 1]
        for number, line in enumerate(whole.splitlines(), 1):
            try:
                self._keep(json.loads(line))
            except (ValueError, KeyError, TypeError):
                raise ModelError(
                    f"Line {number} of {file.name} is damaged. Delete that line, and its "
                    "replicate will be run again."
                ) from None
        file.truncate(len(whole))

    def _keep(self, record: Record) -> None:
        self.records[record["scenario"], record["replicate"]] = record

    def add(self, record: Record) -> None:
        line = json.dumps(record, default=lambda value: value.tolist())
        if self._file is not None:
            self._file.write(line.encode() + b"\n")
            self._file.flush()
        self._keep(json.loads(line))


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = [
        f"its {key} is {stored.get(key)!r}, not {value!r}."
        for key, value in wanted.items()
        if key not in ("scenarios", "version") and stored.get(key) != value
    ]
    for name, old in stored.get("scenarios", {}).items():
        if (new := wanted["scenarios"].get(name)) is None:
            found.append(f"it has a scenario {name!r}, which this study lacks.")
        elif changed := sorted(key for key in old | new if old.get(key) != new.get(key)):
            found.append(f"its scenario {name!r} differs in {', '.join(changed)}.")
    return found


def _claim(folder: Path, wanted: dict[str, Any]) -> None:
    """Record the settings, unless the folder holds results of other ones."""
    if (path := folder / _SETTINGS).exists():
        try:
            problems = _differences(json.loads(path.read_text(encoding="utf-8")), wanted)
        except (ValueError, AttributeError, TypeError):
            problems = [f"its {_SETTINGS} cannot be read."]
    else:
        problems = [f"it has results but no {_SETTINGS}."] * (folder / _RESULTS).exists()
    subject = f"{folder} is from other settings, so give a new folder or restore them"
    raise_problems(problems, subject, ModelError)
    with (folder / _DRAFT).open("w", encoding="utf-8") as draft:
        json.dump(wanted, draft, indent=1)
        draft.flush()
        os.fsync(draft.fileno())
    (folder / _DRAFT).replace(path)


@contextmanager
def open_store(folder: Any, scenarios: Settings, **shared: Any) -> Iterator[Store]:
    """The store in a folder, for this process alone; or one in memory if `folder` is None."""
    if folder is None:
        yield Store()
        return
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(folder / _LOCK).acquire(timeout=_LOCK_SECONDS)
    except filelock.Timeout:
        raise ModelError(
            f"Another study is writing to {folder}. Wait for it, or give another folder."
        ) from None
    except OSError as error:
        raise ModelError(
            f"Results cannot be kept in {folder}: {error.strerror}. Give another folder."
        ) from None
    with held:
        _claim(folder, {"format": FORMAT_VERSION, **shared, "scenarios": scenarios})
        with (folder / _RESULTS).open("a+b") as file:
            yield Store(file)
