import pytest

import pymc_scr as scr


@pytest.fixture(scope="session")
def years():
    return scr.examples.years()


@pytest.fixture(scope="session")
def fitted():
    return scr.examples.years_fit()
