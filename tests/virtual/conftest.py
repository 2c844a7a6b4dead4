from contextlib import ExitStack

import pytest

from instruments.virtual import Resistor, VirtualLab
from instruments.virtual.emulator import Emulator
from instruments.virtual.scpi import ScpiError
from tests.virtual.clients import RESISTANCE, open_desk


@pytest.fixture
def desk():
    with open_desk() as desk:
        yield desk


@pytest.fixture
def serve():
    """Return a function that starts a lab around a resistor."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(VirtualLab(Resistor(RESISTANCE), **options))


@pytest.fixture
def no_refusals(monkeypatch):
    """Fail if an emulator refuses a command. A refused query is answered, to spare the timeout."""
    refused, dispatch = [], Emulator._dispatch

    def watched(emulator, header, arguments):
        try:
            return dispatch(emulator, header, arguments)
        except ScpiError as error:
            refused.append((header, arguments, error.text))
            return "refused" if header.endswith("?") else None

    monkeypatch.setattr(Emulator, "_dispatch", watched)
    yield
    assert refused == []
