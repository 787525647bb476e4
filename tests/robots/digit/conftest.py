from pathlib import Path

import pytest

REFERENCE = Path(__file__).parents[4] / "shared/data/digit/digit-v3-reference.xml"


@pytest.fixture(scope="session")
def reference_path():
    if not REFERENCE.exists():
        pytest.skip("the reference model is not here")
    return str(REFERENCE)
