"""Settings shared by the tests and the docstring examples."""

import signal

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():  # noqa: ANN201
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def hear_ctrl_c() -> None:
    # A run that was started in the background ignores it, and the tests of it would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
