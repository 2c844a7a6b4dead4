"""Named electrodes in any role, gates and capacitors, against the master equation."""

import numpy as np
import pytest
from pytest import approx
from scipy import constants

import nanotwin
from protocols.electrodes import Roles
from protocols.errors import InputError
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from tests.twin.master_equation import MasterEquation
from tests.twin.networks import assert_agrees, capacitor, junction, whole
from twin.device import Twin

TRANSISTOR = {
    "electrodes": ["S", "D", "G"],
    "substrate_capacitance": [0.2e-18],
    "offset_charge": [0.1],
    "junctions": [junction("S", "p0", 2, 20), junction("p0", "D", 1.5, 40)],
    "capacitors": [capacitor("G", "p0", 1)],
}
CHIP = {
    "electrodes": ["left", "right", "probe", "side"],
    "gate": "BG",
    "substrate_capacitance": [0.3e-18, 0.5e-18],
    "offset_charge": [0.1, -0.2],
    "junctions": [
        junction("left", "p0", 2, 20),
        junction("p0", "p1", 1.5, 40),
        junction("p1", "right", 2.5, 30),
        junction("p0", "probe", 1, 15),
    ],
    "capacitors": [
        capacitor("side", "p1", 0.7),
        capacitor("p0", "p1", 0.4),
        capacitor("left", "right", 0.3),
        capacitor("probe", "p1", 0.2),
    ],
}


def stimulus_on(twin, signals, edges, roles, **options):
    return Stimulus.by_name(Roles(twin.capabilities.names, *roles), signals, edges, **options)


def voltages_at(stimulus):
    return lambda time: np.array([float(signal.at(time)) for signal in stimulus.voltages])


@pytest.mark.parametrize(("gate", "capacitance"), [("G", 1e-18), ("BG", 0.2e-18)])
def test_a_transistor_oscillates_with_the_period_e_over_c(gate, capacitance):
    network = TRANSISTOR | {"gate": "BG"}
    twin, exact = Twin(network=network, temperature=10), MasterEquation(network, 10, 5, output="D")
    period = constants.e / capacitance
    stimuli = [
        stimulus_on(twin, {"S": 0.02, gate: level}, [0, 0.1], ("S", "D"))
        for level in np.arange(24) * period / 12
    ]
    currents, errors = np.array([twin.acquire(each).estimate(whole) for each in stimuli])[..., 0].T
    expected = [exact.direct_current(voltages_at(each)(0)) for each in stimuli]
    assert_agrees((currents, errors), expected, 1e-16)
    assert_agrees((currents[12:], np.hypot(errors[:12], errors[12:])), currents[:12], 1e-16)
    assert currents.max() > 500 * currents.min()


@pytest.mark.parametrize("temperature", [4.2, 77])
@pytest.mark.parametrize(
    "roles",
    [("left", "right"), ("right", "left"), ("left", "right", ("probe",)), ("left", "BG")],
    ids=["forward", "swapped", "floating", "into the gate"],
)
def test_any_roles_follow_the_master_equation(roles, temperature):
    twin = Twin(network=CHIP, temperature=temperature)
    signals = {
        roles[0]: Sinusoid(0.08, 400e6, offset=0.01),
        "side": Piecewise([0, 1e-9, 2.5e-9], [0.03, -0.05, 0.03], "linear"),
        "BG": Sinusoid(0.1, 800e6, phase=1.0),
    }
    counts = {"settle_cycles": 10, "cycles": 500, "observables": {"displacement_current"}}
    stimulus = stimulus_on(twin, signals, np.linspace(0, 2.5e-9, 11), roles, **counts)
    exact = MasterEquation(CHIP, temperature, output=roles[1], floating=stimulus.roles.floating)
    tunnel, displacement, _ = exact.play(voltages_at(stimulus), stimulus.grid, 10)
    trace = twin.acquire(stimulus)
    assert_agrees(trace.estimate(whole), tunnel + displacement)
    assert_agrees(trace.estimate(whole, "displacement_current"), displacement)
    assert np.abs(trace.current).max() > 50 * trace.current_error.mean()


@pytest.mark.parametrize("temperature", [0.1, 77])
@pytest.mark.parametrize("hold", [1e-7, 0.1])
def test_a_floating_output_reads_the_mean_potential_of_its_particle(temperature, hold):
    twin = Twin(network=CHIP, temperature=temperature)
    roles = ("left", "probe", (), "voltage")
    stimulus = stimulus_on(twin, {"left": 0.09, "BG": 0.05}, [0, hold], roles, cycles=4)
    exact, levels = MasterEquation(CHIP, temperature, floating=["probe"]), voltages_at(stimulus)(0)
    trace = twin.acquire(stimulus)
    assert list(trace.batches) == ["voltage"]
    assert_agrees(trace.estimate(whole), exact.potentials(exact.steady(levels), levels)[0])
    assert 0 < trace.response_error[0] < 0.002 * trace.response[0]


def test_a_back_gate_gives_the_check_values_of_an_independent_simulator():
    twin = Twin(network={"lattice": 5, "gate": "BG"})
    levels = [0, 0.05, 0.2, 0.2 + constants.e / 0.28e-18]
    controls = [{"BG": level} for level in levels]
    rows = nanotwin.run(nanotwin.DC(bias=0.06, controls=controls, precision=0.004), twin).points
    measured = np.array([[row["current"], row["current_error"]] for row in rows]).T * 1e12
    assert_agrees(measured, [26.34, 30.75, 27.28, 26.75], [0.17, 0.11, 0.26, 0.21])
    # The same gate, as offset charges.
    assert_agrees(measured, [26.75, 30.78, 26.95, 26.95], 0.05)


def test_a_floating_output_gives_the_check_values_of_a_vanishing_junction():
    experiment = nanotwin.DC(bias=[0.06, 0.2], read="voltage", precision=0.0015)
    rows = nanotwin.run(experiment, Twin(network={"lattice": 5})).points
    measured = np.array([[row["voltage"], row["voltage_error"]] for row in rows]).T * 1e3
    assert_agrees(measured, [13.50, 31.16], 0.02)
    assert measured[1].max() < 0.05


def test_sixty_four_electrodes_conserve_the_current():
    names = [f"lead {number}" for number in range(63)]
    twin = Twin(network={"scattered": 80, "electrodes": names, "gate": "BG"})
    electrostatics = twin.electrostatics
    assert len(twin.capabilities.names) == 64
    assert electrostatics.coupling.sum(axis=1) == approx(1)
    hot = {"temperature": 1e5, "settle_cycles": 2, "repeats": 8}
    stimulus = stimulus_on(twin, {"lead 62": 500.0}, [0, 2e-12], ("lead 62", "lead 0"), **hot)
    ohmic = 500 * electrostatics.ohmic_conductances[62, 0]
    assert_agrees(twin.acquire(stimulus).estimate(whole), ohmic, 0.002 * ohmic)


@pytest.mark.parametrize(
    ("network", "keys", "words"),
    [
        (CHIP, {"floating": ["BG"]}, "BG cannot be left floating"),
        (CHIP, {"output": "side", "read": "voltage"}, "side cannot be the output"),
        (CHIP, {"output": "rihgt"}, "the electrodes are left, right, probe, side, BG"),
        (
            CHIP | {"junctions": [*CHIP["junctions"], junction("probe", "p1", 1, 20)]},
            {"floating": ["probe"]},
            "probe cannot be left floating",
        ),
        (
            TRANSISTOR,
            {"input": "G", "output": "D", "read": "voltage", "floating": ["S"]},
            "With D, S floating",
        ),
    ],
)
def test_a_role_that_the_model_cannot_play_is_refused(network, keys, words):
    experiment = nanotwin.DC(**{"bias": 0.01, "input": "left", "output": "right"} | keys)
    with pytest.raises(InputError, match=words):
        nanotwin.run(experiment, Twin(network=network))


def test_an_electrode_that_a_stimulus_does_not_name_is_grounded():
    twin, roles = Twin(network=TRANSISTOR, temperature=10), Roles(("D", "S"), "S", "D")
    trace = twin.acquire(Stimulus.on_input(Constant(0.06), [0, 0.1], roles=roles))
    exact = MasterEquation(TRANSISTOR, 10, output="D").direct_current(np.array([0.06, 0, 0]))
    assert_agrees(trace.estimate(whole), exact)
