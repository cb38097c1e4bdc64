"""R's serialisation format (.rds and .RData) to plain values with their attributes.

Nothing in a file is run. The format has no index, so every object must be walked to reach the
next. The rdata package stops at raw vectors and at some byte code and environments, which any
saved workspace may hold, and it sets no limit on size.
"""

import io
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ..tables.files import MAX_BYTES, decompressed

NA_INTEGER = -(2**31)
_HEADER = re.compile(
    rb"(RD[ABX][123]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23](\r?\n\d{6}){2})"
)
_ITEM_BYTES = 64  # what a string or a list's element takes in Python, at least

# The codes of R's types, from the R Internals manual.
_SYMBOL, _ENVIRONMENT, _CHAR, _BYTECODE, _POINTER, _WEAK, _RAW = 1, 4, 9, 21, 22, 23, 24
_ALTREP, _DEFINITION, _REPEAT, _NULL, _REFERENCE = 238, 244, 243, 254, 255
_NUMBERS = {10: ("logical", "i4"), 13: ("integer", "i4"), 14: ("double", "f8")}
_LISTS = {16: "character", 19: "list", 20: "expression"}
_PAIRS = {2: "pairlist", 3: "function", 5: "promise", 6: "call", 17: "pairlist"}
_CONSTANTS = {_NULL: "NULL", **dict.fromkeys((241, 242, 250, 251, 252, 253), "environment")}


@dataclass(slots=True)
class RObject:
    """An R value: an array for numbers, a list for text and lists, and None for the rest."""

    type: str
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def __getitem__(self, attribute: str) -> "RObject":
        return self.attributes.get(attribute, NULL)

    def __bool__(self) -> bool:
        return self.type != "NULL"

    @property
    def texts(self) -> list[str]:
        """The elements of a vector as text. Anything else has none."""
        if self.type in ("integer", "double"):
            return [f"{value:.15g}" for value in self.value.tolist()]
        return ["NA" if v is None else v for v in self.value] if self.type == "character" else []

    @property
    def classes(self) -> list[str]:
        return self["class"].texts

    def items(self) -> dict[str, "RObject"]:
        """A list's elements by name, or by position from 1 unless each has a name of its own."""
        values = self.value if self.type == "list" else []
        names = self["names"].texts
        if len(set(names) - {""}) != len(values):
            names = [str(i + 1) for i in range(len(values))]
        return dict(zip(names, values, strict=False))


NULL = RObject("NULL")


def is_r_file(data: bytes | str) -> bool:
    """Tell from a file's decompressed content whether R saved it."""
    return isinstance(data, bytes) and bool(_HEADER.match(data))


def load_r(source: Any, name: str) -> RObject | dict[str, RObject]:
    """Return the object in an .rds, or those in an .RData by name, from bytes or a file."""
    try:
        data = source.read() if hasattr(source, "read") else source
        is_read = isinstance(data, bytes)
        with io.BytesIO(data) if is_read else Path(data).expanduser().open("rb") as file:
            return _Reader(decompressed(file, name), name).load()
    except DataError:
        raise
    except RecursionError:
        problem = "an object is nested too deeply. In R, save only the data that you need."
    except Exception as error:  # each decompressor has errors of its own
        if reason := getattr(error, "strerror", None):
            problem = f"cannot read {str(source)!r}: {reason}. Check the path."
        else:
            problem = f"the R file is cut short or damaged ({error}). Copy or save it again."
    raise DataError(f"{name}: {problem}")


class _Reader:
    def __init__(self, file: Any, name: str) -> None:
        self.file, self.name = file, name
        self.budget, self.encoding = MAX_BYTES, "utf-8"
        self.seen: list[RObject] = []

    def load(self) -> RObject | dict[str, RObject]:
        mark = self.file.readline(8).strip()
        if mark in (b"RDA1", b"RDB1", b"RDX1"):
            raise DataError(f"{self.name}: it has the format of R before 1.4. Save it again in R.")
        if is_workspace := re.fullmatch(rb"RD[ABX][23]", mark):
            mark = self.file.readline(8).strip()
        self.is_text, self.order = mark == b"A", "<" if mark == b"B" else ">"
        if mark not in (b"A", b"B", b"X"):
            raise DataError(f"{self.name}: it is not a file from R's saveRDS() or save().")
        version, _, _ = self.numbers("i4", 3)
        if version == 3:
            self.encoding = self.string(self.integer()).decode("ascii")
        value = self.item()
        self.file.read(1)  # reaching the end makes the decompressor test its checksum
        return dict(value.value or ()) if is_workspace else value

    def spend(self, size: int) -> None:
        self.budget -= size
        if size < 0:
            raise ValueError("a length is negative")
        if self.budget < 0:
            raise DataError(
                f"{self.name}: its contents are over the limit of {MAX_BYTES / 1e9:g} GB once "
                "decompressed. In R, save only the objects that you need."
            )

    def read(self, size: int) -> bytes:
        self.spend(size)
        if len(data := self.file.read(size)) < size:
            raise EOFError("it ends early")
        return data

    def line(self, most: int = 64) -> bytes:
        if not (line := self.file.readline(most)):
            raise EOFError("it ends early")
        return line.strip()

    def integer(self) -> int:
        if self.is_text:
            self.spend(4)
            return NA_INTEGER if (word := self.line()) == b"NA" else int(word)
        return int.from_bytes(self.read(4), "big" if self.order == ">" else "little", signed=True)

    def length(self, bytes_each: int = 0) -> int:
        if (n := self.integer()) == -1:
            n = (self.integer() << 32) + self.integer() % 2**32
        self.spend(n * bytes_each)
        return n

    def numbers(self, dtype: str, n: int) -> np.ndarray:
        size = n * np.dtype(dtype).itemsize
        if not self.is_text:
            return np.frombuffer(self.read(size), self.order + dtype)
        self.spend(size)
        words = (self.line().decode() for _ in range(n))
        gap = NA_INTEGER if dtype == "i4" else np.nan
        values = (gap if w == "NA" else float.fromhex(w) if "x" in w else float(w) for w in words)
        return np.fromiter(values, dtype, n)

    def string(self, n: int) -> bytes:
        if not self.is_text:
            return self.read(n)
        self.spend(n)
        escaped = re.sub(rb"\\(\\)|\\(\?)", lambda m: m[2] or m[0], self.line(4 * n + 2))
        return escaped.decode("unicode_escape").encode("latin-1")

    def text(self, flags: int) -> str | None:
        if (n := self.integer()) == -1:
            return None
        data, is_latin, is_utf8 = self.string(n), flags >> 12 & 4, flags >> 12 & 8
        # R itself takes Latin-1 for Windows-1252, and version 2 does not record the encoding.
        guesses = self.encoding, "utf-8", "cp1252"
        for encoding in ("cp1252",) if is_latin else ("utf-8",) if is_utf8 else guesses:
            with suppress(UnicodeDecodeError, LookupError):
                return data.decode(encoding)
        return data.decode("latin-1")

    def item(self) -> RObject:
        return self.body(self.integer())

    def body(self, flags: int) -> RObject:
        code = flags & 255
        if code in _CONSTANTS:
            return RObject(_CONSTANTS[code])
        if code == _REFERENCE:
            return self.seen[(flags >> 8 or self.integer()) - 1]
        if code in _PAIRS:
            return self.pairs(flags)
        if code == _ALTREP:
            return self.expanded(self.item(), self.item(), self.item())
        result = self.vector(code) or self.opaque(code)
        if flags & 512 and code != _ENVIRONMENT:
            result.attributes = dict(self.item().value)
        return result

    def vector(self, code: int) -> RObject:
        if code in _NUMBERS:
            return RObject(_NUMBERS[code][0], self.numbers(_NUMBERS[code][1], self.length()))
        if code not in _LISTS:
            return NULL
        read = self.text if _LISTS[code] == "character" else self.body
        values = [read(self.integer()) for _ in range(self.length(_ITEM_BYTES))]
        return RObject(_LISTS[code], values)

    def pairs(self, flags: int) -> RObject:
        """Read a chain of (tag, value) in a loop, since a workspace is one long chain."""
        result = RObject(_PAIRS[flags & 255], [])
        while flags & 255 in _PAIRS:
            self.spend(_ITEM_BYTES)
            if flags & 512:
                result.attributes |= dict(self.item().value)
            tag = self.item().value if flags & 1024 else None
            result.value.append((tag, self.item()))
            flags = self.integer()
        if end := self.body(flags):
            result.value.append((None, end))
        return result

    def opaque(self, code: int) -> RObject:
        """Read a symbol, or walk past something that holds no data of ours."""
        result = RObject("object")
        if code in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, 247, 248, 249):
            self.seen.append(result)
        if code == _SYMBOL:
            result.type, result.value = "symbol", self.text(self.integer())
        elif code == _CHAR:
            self.text(0)
        elif code == _ENVIRONMENT:
            result.type, *_ = "environment", self.integer(), [self.item() for _ in range(4)]
        elif code == _POINTER:
            result.type, *_ = "external pointer", self.item(), self.item()
        elif code in (247, 248, 249):  # a package or a namespace, by name
            result.type, *_ = "environment", self.integer(), self.vector(16)
        elif code in (7, 8):
            result.type, _ = "function", self.string(self.integer())
        elif code == 15:
            result.type, _ = "complex", self.numbers("f8", 2 * self.length())
        elif code == _RAW:
            n = self.length(_ITEM_BYTES * self.is_text)
            result.type = "raw"
            _ = [self.line() for _ in range(n)] if self.is_text else self.read(n)
        elif code == _BYTECODE:
            self.integer()
            self.skip_bytecode()
        elif code not in (_WEAK, 25):  # an S4 object is only its attributes
            raise ValueError(f"it has the unknown type {code}")
        return result

    def skip_bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            if (code := self.integer()) == _BYTECODE:
                self.skip_bytecode()
            else:
                self.skip_call(code)

    def skip_call(self, code: int) -> None:
        """Byte code stores calls in a form of its own, in which they share their parts."""
        while code in (2, 6, 239, 240, _DEFINITION):
            if code == _DEFINITION:
                _, code = self.integer(), self.integer()
            if code in (239, 240):  # with attributes
                self.item()
            self.item()
            self.skip_call(self.integer())
            code = self.integer()
        _ = self.integer() if code == _REPEAT else self.item()

    def expanded(self, info: RObject, state: RObject, attributes: RObject) -> RObject:
        """Spell out a vector that R keeps in a compact form, such as 1:n."""
        form = info.value[0][1].value
        result = RObject(form)
        if form in ("compact_intseq", "compact_realseq"):
            n, start, step = state.value.tolist()
            self.spend(8 * int(n))
            values = start + step * np.arange(int(n))
            whole = form == "compact_intseq"
            result = RObject("integer", values.astype("i4")) if whole else RObject("double", values)
        elif form == "deferred_string":
            numbers = state.value[0][1]
            self.spend(_ITEM_BYTES * len(numbers.value))
            result = RObject("character", _spelled(numbers, state.value[1][1].value[0]))
        elif form.startswith("wrap_"):
            inner = state.value[0] if state.type == "list" else state.value[0][1]
            result = RObject(inner.type, inner.value)
        result.attributes = dict(attributes.value or ())
        return result


def _spelled(numbers: RObject, penalty: int) -> list[str | None]:
    """Do as.character(), which writes 1e+05 where that is shorter than 100000."""
    if numbers.type == "integer":
        return [None if value == NA_INTEGER else str(value) for value in numbers.value.tolist()]

    def spell(value: float) -> str:
        value = float(f"{value:.15g}")
        fixed = np.format_float_positional(value, trim="-")
        scientific = np.format_float_scientific(value, trim="-", exp_digits=2)
        return fixed if len(fixed) <= len(scientific) + int(penalty) else scientific

    return [None if value != value else spell(value) for value in numbers.value.tolist()]
