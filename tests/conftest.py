from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# Begun first, so that no worker is left alone with one of them at the end.
LONG_FILES = ("test_manual", "test_bounds", "test_scripts", "test_methods_agree", "test_plain_pymc")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would put files of few tests last


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in LONG_FILES)


@pytest.fixture(scope="session")
def field_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the field data are not beside this checkout")
    return SHARED_DATA
