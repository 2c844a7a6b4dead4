"""Defining a protocol's class is enough to run it, store it and reopen it."""

import pytest

import nanotwin
from protocols.experiment import PROTOCOLS
from tests.runs.toy import Resistor


@pytest.fixture(autouse=True)
def own_protocols(monkeypatch):
    monkeypatch.setattr(PROTOCOLS, "_added", {})


def counting(**keys):
    def analyse(self, points):
        return nanotwin.Analysis([], {"count": len(points)})

    annotations = dict.fromkeys(keys, str)
    body = {"analyse": analyse, "__annotations__": annotations, "__module__": __name__, **keys}
    return type("Counting", (nanotwin.DC,), body)


def test_a_defined_protocol_is_loaded_resumed_and_reopened_with_its_own_analysis(tmp_path):
    counting(protocol="counting", colour="red")
    file, out = tmp_path / "own.toml", tmp_path / "own.h5"
    file.write_text('protocol = "counting"\nbias = ["1 mV", "2 mV"]\nrepeats = 8\n')
    with pytest.raises(nanotwin.DeviceError):
        nanotwin.run(file, Resistor(fail_at=1), out)

    # A key that the class has gained since, with any default, is no change.
    counting(protocol="counting", colour="red", shape="round")
    nanotwin.run(file, Resistor(), out, resume=True)

    assert nanotwin.open_run(out).summary == {"count": 2}


@pytest.mark.parametrize("keys", [{}, {"protocol": "sine"}], ids=["inherited", "taken"])
def test_a_built_in_name_is_not_taken_over_but_the_run_uses_its_class(tmp_path, caplog, keys):
    own = counting(**keys)(bias=0.01, repeats=8)

    assert nanotwin.run(own, Resistor(), tmp_path / "own.h5").summary == {"count": 1}

    assert PROTOCOLS.get(own.protocol) in (nanotwin.DC, nanotwin.Sine)
    assert "a reopened record will not use this class" in caplog.text
