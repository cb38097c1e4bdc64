"""Settings shared by the tests and the docstring examples."""

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():  # noqa: ANN201
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
