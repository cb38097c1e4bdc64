from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def field_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the field data are not beside this checkout")
    return SHARED_DATA
