import pytest

from tests.virtual.clients import open_desk


@pytest.fixture
def desk():
    with open_desk() as desk:
        yield desk
