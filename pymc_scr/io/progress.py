"""Says that a call is still at work, once it has taken long enough to wonder."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, cast

DELAY = 2.0  # seconds
_REDRAW, _LOG_EVERY, _BAR = 0.25, 30.0, 20


class _Display(threading.Thread):
    """A line on stderr. It has a thread, so that it also moves during one long step."""

    def __init__(self, label: str) -> None:
        super().__init__(daemon=True)
        self.label, self.done = label, threading.Event()
        self.count: tuple[int, int, str] | None = None
        self._began, self._stream = time.monotonic(), sys.stderr

    def _line(self) -> str:
        state = "working"
        if count := self.count:
            done, total, noun = count
            state = f"[{'#' * (_BAR * done // total):<{_BAR}}] {done:,} of {total:,} {noun}"
        return f"{self.label}: {state}, {time.monotonic() - self._began:.0f} s"

    def run(self) -> None:
        if self.done.wait(DELAY):
            return
        # The stream may be closed, or absent in a windowed program.
        with suppress(OSError, ValueError, AttributeError):
            can_redraw, width = self._stream.isatty() or "ipykernel" in sys.modules, 0
            while True:
                width = max(width, len(line := self._line()))
                self._stream.write(f"\r{line:<{width}}" if can_redraw else f"{line}\n")
                self._stream.flush()
                if self.done.wait(_REDRAW if can_redraw else _LOG_EVERY):
                    break
            self._stream.write(f"\r{'':<{width}}\r" * can_redraw)
            self._stream.flush()


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def working(label: str, progressbar: bool = True) -> Iterator[None]:
    """Show progress if the block takes long. An outer block's choice and label stand."""
    if _DISPLAY.get() is not None:
        yield
        return
    token = _DISPLAY.set(display := _Display(label))
    try:
        if progressbar:
            display.start()
        yield
    finally:
        _DISPLAY.reset(token)
        display.done.set()
        if display.is_alive():
            display.join()


def shows_progress[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run a public function in `working`, and let it take ``progressbar=False``."""

    @wraps(function)
    def run(*arguments: Any, progressbar: bool = True, **options: Any) -> R:
        with working(function.__qualname__.removesuffix(".__init__"), progressbar):
            return function(*arguments, **options)

    return cast(Callable[P, R], run)


def counted[T](items: Iterable[T], total: int, noun: str) -> Iterator[T]:
    """The items, counted on any display as they are used."""
    if (display := _DISPLAY.get()) is None:
        yield from items
        return
    outer = display.count
    try:
        for done, item in enumerate(items):
            display.count = done, total, noun
            yield item
    finally:
        display.count = outer
