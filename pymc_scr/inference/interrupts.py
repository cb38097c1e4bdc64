"""Lets Ctrl-C stop a fit. PyMC swallows it, and returns the draws so far as if they were all."""

import os
import signal
import threading
from collections.abc import Callable
from typing import Any

import xarray as xr

_STOPPED = "Sampling was stopped before every chain had finished."


class _Pressed(BaseException):
    """Stands for a KeyboardInterrupt, after which PyMC would go on to its next chain."""


def run_to_end(run: Callable[[], xr.DataTree], chains: int, draws: int) -> xr.DataTree:
    """The fit that `run` makes, or a KeyboardInterrupt if it was cut short."""
    usual, pressed, process = signal.getsignal(signal.SIGINT), [], os.getpid()
    listens = callable(usual) and threading.current_thread() is threading.main_thread()

    def note(*arguments: Any) -> None:
        try:
            usual(*arguments)  # type: ignore[misc, operator]
        except KeyboardInterrupt:
            if os.getpid() != process:  # a forked chain
                raise
            pressed.append(True)
            raise _Pressed from None

    if listens:
        signal.signal(signal.SIGINT, note)
    try:
        idata = run()
    except (Exception, _Pressed) as error:
        # Stopped while tuning, PyMC fails to gather the draws that it does not have.
        if pressed or str(error).startswith("Not enough samples to build a trace"):
            raise KeyboardInterrupt(_STOPPED) from None
        raise
    finally:
        if listens:
            signal.signal(signal.SIGINT, usual)
    # A callback stops PyMC with no signal.
    sizes = idata["posterior"].sizes if "posterior" in idata.children else {}
    if pressed or sizes.get("chain", 0) < chains or sizes.get("draw", 0) < draws:
        raise KeyboardInterrupt(_STOPPED)
    return idata
