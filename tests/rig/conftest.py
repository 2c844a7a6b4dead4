import pytest

from instruments.virtual import Resistor, VirtualLab
from tests.rig.bench import RESISTANCE


@pytest.fixture
def lab():
    with VirtualLab(Resistor(RESISTANCE)) as running:
        yield running
