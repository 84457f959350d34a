import pytest

from tests.server.running import serving


@pytest.fixture(scope="package")
def server():
    with serving("--workers", 2) as served:
        yield served
