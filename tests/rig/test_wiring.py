"""Leads of any name and role, on a rack of Python objects around a star of resistors."""

import json
import re
import threading
from typing import ClassVar

import numpy as np
import pytest
import tomli_w
from pytest import approx

import nanotwin as nt
from instruments.dry_run import DryRun
from instruments.rig import Rig, RigSettings
from instruments.rig.commissioning import measure_chain, resistor_roles
from nanotwin.cli import main
from protocols.electrodes import Ability
from protocols.errors import DeviceError, InputError, LimitError
from tests.rig.bench import RESISTANCE, all_at_zero, example, rig_values

GAIN = 1e8
ARMS = {"S": 1e8, "D": 2e8, "G": 4e8, "body": 4e8}


class Star:
    """Each lead of ARMS meets the others in one node, whose voltage the lead "probe" shows."""

    def __init__(self):
        self.sources, self.read, self.events = {1: 0.0, 2: 0.0, 3: 0.0}, "D", []

    def node(self):
        levels = dict(zip(ARMS, self.sources.values(), strict=False)) | {self.read: 0.0}
        return sum(level / ARMS[name] for name, level in levels.items() if name) / sum(
            1 / ohms for ohms in ARMS.values()
        )


class Local(nt.Driver):
    needs_resource = False
    star: ClassVar[Star]

    def identify(self):
        return f"{type(self).__name__} {id(self.star)}"

    def pending_errors(self):
        return []


class Dac(Local, nt.Source):
    channel_count, max_voltage = 64, 10.0

    def output(self, channel):
        return nt.Output(True, self.star.sources.get(channel, 0.0))

    def set_level(self, channel, level):
        self.star.sources[channel] = level

    def prepare(self, channel, reach):
        pass


class Meter(Local, nt.Multimeter):
    max_readings = 100

    def configure(self, reach, line_cycles):
        pass

    def readings(self, count):
        return np.full(count, GAIN * self.star.node() / ARMS[self.star.read])


class Probe(Meter):
    def readings(self, count):
        return np.full(count, self.star.node())


class Relays(Local, nt.Switch):
    def select(self, port):
        self.star.events.append(max(map(abs, self.star.sources.values())))
        self.star.read = port and list(ARMS)[port - 1]


@pytest.fixture(autouse=True)
def star():
    Local.star = Star()
    return Local.star


def settings(**changes):
    values = {
        "limits": {"voltage": 0.5, "slew_rate": 1e3, "step": 0.1, "G": {"voltage": 2.0}},
        "wiring": {
            "S": "dac",
            "D": "amplifier",
            "G": {"source": "dac", "channel": 3},
            "body": "ground",
            "probe": "voltmeter",
            "broken lead": "open",
        },
        "sources": {"dac": {"driver": Dac}},
        "amplifier": {"model": "box", "gain": GAIN, "bandwidth": 1e5, "saturation": 10.0},
        "multimeter": {"driver": Meter},
        "voltmeter": {"readout": "multimeter", "driver": Probe},
    }
    for key, change in changes.items():
        values[key] = values.get(key, {}) | change if change else None
    return RigSettings(**values)


SWITCHED = {
    "switch": {"driver": Relays},
    "wiring": {
        name: {"source": "dac", "channel": port, "meter": "amplifier", "port": port}
        for port, name in enumerate(["S", "D", "G"], 1)
    },
}


def measured(rig, tmp_path, **keys):
    experiment = nt.DC(**{"input": "S", "bias": 0.1, "repeats": 2, "hold": 0.02} | keys)
    return nt.run(experiment, rig, tmp_path / f"{len(list(tmp_path.iterdir()))}.h5").points[0]


def test_each_electrode_states_what_its_wiring_lets_it_do():
    electrodes = Rig(settings()).capabilities.electrodes
    assert {one.name: (one.limit, one.abilities) for one in electrodes} == {
        "S": (0.5, {Ability.HOLD}),
        "D": (0.0, {Ability.READ_CURRENT}),
        "G": (2.0, {Ability.HOLD}),
        "body": (0.0, set()),
        "probe": (0.0, {Ability.FLOAT, Ability.READ_VOLTAGE}),
        "broken lead": (0.0, {Ability.FLOAT}),
    }
    assert Rig(example()).capabilities.able_to(Ability.WAVE) == ("U0",)


def test_a_current_and_a_voltage_follow_kirchhoffs_laws(tmp_path, star):
    rig, controls = Rig(settings()), {"G": 1.2}
    # The node is at (0.1 V / 1 + 1.2 V / 4) / (1 + 1/2 + 1/4 + 1/4) = 0.2 V.
    assert measured(rig, tmp_path, controls=controls)["current"] == approx(1e-9, rel=1e-9, abs=0)
    probed = measured(rig, tmp_path, controls=controls, output="probe", read="voltage")
    assert probed["voltage"] == approx(0.2)
    assert not any(star.sources.values())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"input": "D", "output": "S"}, "amplifier holds D"),
        ({"output": "G"}, "G cannot be the output"),
        ({"read": "voltage", "output": "D"}, "where probe can read a voltage"),
        ({"floating": ["G"]}, "G cannot be left floating"),
        ({"controls": {"body": 0.1}}, "gives it no source"),
        ({"input": "broken lead"}, "left open"),
        ({"controls": {"G": 2.1}}, "G would reach 2.1 V"),
        ({"input": "U0"}, "the electrodes are S, D, G, body, probe, broken lead"),
    ],
)
def test_a_role_that_the_wiring_cannot_play_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        measured(Rig(settings()), tmp_path, **keys)


def test_a_switch_swaps_input_and_output_and_moves_only_at_zero(tmp_path, star):
    rig = Rig(settings(**SWITCHED))
    points = nt.run(nt.Connectivity(bias=0.1, repeats=2), rig, tmp_path / "run.h5").points
    total = sum(1 / ohms for ohms in ARMS.values())
    assert {tuple(point["between"]): point["conductance"] for point in points} == {
        (one, other): approx(1 / (ARMS[one] * ARMS[other] * total), rel=1e-9, abs=0)
        for one in "SDG"
        for other in "SDG"
        if one != other
    }
    assert len(star.events) >= 3
    assert not any(star.events)
    with pytest.raises(LimitError, match="amplifier holds D"):
        rig.check(nt.Stimulus.by_name(rig.capabilities.roles("S", "D"), {"D": 0.1}, (0, 1)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wiring": {"body": "amplifier"}}, "only through a [switch]"),
        ({"wiring": {"D": {"source": "dac", "channel": 2, "meter": "amplifier"}}}, "[switch]"),
        ({"wiring": {"D": "ground"}}, 'name the lead that is read, like D = "amplifier"'),
        ({"wiring": {"body": "earth"}}, 'or be "ground" or "open"'),
        ({"wiring": {"body": "voltmeter"}}, "voltmeter cannot read all of body, probe"),
        ({"wiring": {"body": {}}}, "give it a source, a meter or both"),
        ({"wiring": {"D": {"meter": "amplifier", "divider": 2}}}, "belong to a source"),
        ({"wiring": {"step": "ground"}}, "is a key of [limits]"),
        ({"wiring": {"a.b": "ground"}}, "cannot name an electrode"),
        ({"wiring": {f"E{n}": "ground" for n in range(59)}}, "at most 64"),
        ({"switch": {"driver": Relays}}, "a port of its own"),
        ({"multimetre": {"driver": Meter}}, "did you mean 'multimeter'"),
        ({"voltmeter": {"readout": "lockin"}}, "known read-outs"),
        ({"voltmeter": {"range": 1}}, "voltmeter: unknown key 'range'"),
        ({"multimeter": {"driver": None, "model": "34465A"}}, "resource: is missing"),
        ({"amplifier": {"auto_range": True}}, "whose gain the rig can set"),
    ],
)
def test_wrong_wiring_is_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        settings(**changes)


def test_sixty_four_electrodes_are_ramped_and_return_to_zero(star):
    gates = {f"E{n}": {"source": "dac", "channel": n} for n in range(4, 62)}
    with Rig(settings(wiring=gates)) as rig:
        roles = rig.capabilities.roles("S")
        rig.acquire(nt.Stimulus.by_name(roles, dict.fromkeys(gates, 0.2), (0, 0.02), repeats=2))
        assert (len(roles.electrodes), list(star.sources.values()).count(0.2)) == (64, 58)
    assert not any(star.sources.values())


def test_a_driver_without_an_address_that_hangs_is_given_up_on_and_named(mocker):
    answers = threading.Event()
    rig = Rig(settings().replace(timeout=0.1, retries=0))
    try:
        with pytest.raises(DeviceError, match=r"S may still be live"), rig:
            mocker.patch.object(Dac, "output", lambda *_: answers.wait())
    finally:
        answers.set()


def test_a_dry_run_and_a_check_go_by_names():
    network = {"lattice": 3, "electrodes": {"S": [0, 1], "D": [2, 1], "probe": [1, 0]}}
    wiring = {"S": "dac", "D": "amplifier", "probe": "voltmeter"}
    rig = Rig(settings().replace(wiring=wiring, limits={"voltage": 0.5, "slew_rate": 100.0}))
    twin = nt.Twin(network=network, workers=1)
    assert DryRun(rig, twin).capabilities.simulated
    probing = nt.DC(input="S", output="probe", read="voltage", bias=0.2, repeats=4)
    (point,) = nt.run(probing, rig, dry_run=True, twin=twin).points
    # By symmetry, the probe is midway between source and drain.
    assert point["voltage"] == approx(0.1, abs=5 * point["voltage_error"] + 1e-3)
    with pytest.raises(InputError, match="twin with the rig's names"):
        nt.run(probing, rig, dry_run=True, twin=nt.Twin(network={"lattice": 3}))

    roles = resistor_roles(rig.description)
    assert (roles.input, roles.output) == ("S", "D")
    assert measure_chain(rig.description, 4e8).calibration.value == approx(1)


OWN_READOUT = """
import nanotwin as nt

class Picoammeter(nt.Readout):
    name = "picoammeter"

    class Table(nt.ReadoutTable):
        full_scale: nt.Amperes

    def acquire(self, stimulus, rack):
        batches = nt.Batches(stimulus)
        for repeat in range(stimulus.repeats):
            volts = rack.links[self.key].call(lambda meter: meter.ask_number("MEAS:VOLT:DC?"))
            batches.add(repeat, volts * self.table.full_scale)
        return batches.trace()
"""


def test_a_labs_own_read_out_has_its_own_table_and_needs_no_amplifier(lab, tmp_path, capsys):
    exec(OWN_READOUT, {"__name__": "a_lab"})
    lab.send("amplifier", "SENS 15")
    values = rig_values(lab, only=["U0"], amplifier=None, scope=None, multimeter=None)
    values["wiring"] = {"left": "generator", "right": "picoammeter"}
    values["picoammeter"] = {"resource": lab.resources["voltmeter"], "full_scale": "100 nA"}
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(values), encoding="utf-8")

    point = measured(tmp_path / "rig.toml", tmp_path, input="left")
    assert point["current"] == approx(0.1 / RESISTANCE, rel=1e-3, abs=0)
    assert main(["check", str(tmp_path / "rig.toml"), "--resistor", "1 MOhm", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["calibration"] == approx(1, rel=1e-3)
    assert all_at_zero(lab)
