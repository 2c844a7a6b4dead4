"""Networks and their electrostatics."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import constants
from scipy.sparse import csgraph
from scipy.spatial import distance

from protocols.errors import InputError
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from tests.twin.networks import TWO_PARTICLES, capacitor, junction
from twin.device import Twin
from twin.electrostatics import Electrostatics
from twin.network import as_graph
from twin.settings import TwinSettings
from twin.spheres import mutual_capacitance

# Table S1 of Mensing, van der Wiel and Heuer, in mV, for L = 3, 5, ..., 15.
PUBLISHED_THRESHOLDS = {
    0.0: [13.58, 19.34, 22.94, 26.14, 28.59, 30.67, 32.52],
    0.07: [13.37, 18.58, 21.45, 23.53, 24.89, 25.68, 26.36],
    0.28: [12.77, 16.80, 18.56, 19.50, 20.07, 20.29, 20.45],
}


@pytest.mark.parametrize("attofarads", PUBLISHED_THRESHOLDS)
def test_thresholds_match_the_published_table(attofarads):
    networks = [
        {"lattice": n, "substrate_capacitance": attofarads * 1e-18} for n in range(3, 16, 2)
    ]
    thresholds = [Twin(network=network).electrostatics.threshold * 1e3 for network in networks]
    assert thresholds == approx(PUBLISHED_THRESHOLDS[attofarads], abs=0.005)


def test_the_two_sphere_series_has_its_known_value_and_far_limit():
    assert mutual_capacitance(10e-9, 10e-9, 1e-9, 2.6) == approx(2.5559367e-18, rel=1e-7, abs=0)
    far = 4 * np.pi * constants.epsilon_0 * 2e-9 * 5e-9 / 1007e-9
    assert mutual_capacitance(2e-9, 5e-9, 1000e-9, 1) == approx(far, rel=1e-4, abs=0)


def test_the_default_lattice_has_its_ohmic_limit_and_screening_length():
    electrostatics = Twin().electrostatics
    assert electrostatics.ohmic_conductance == approx(2.1095e-9, rel=3e-5, abs=0)
    assert electrostatics.screening_length == approx(np.sqrt(2.5559367 / 0.28))
    assert np.sum(electrostatics.singular_values**2) == approx(1)


def test_without_a_substrate_particles_follow_the_electrodes_fully():
    electrostatics = Twin(network={"lattice": 4, "substrate_capacitance": 0}).electrostatics
    assert electrostatics.coupling.sum(axis=1) == approx(1)
    assert electrostatics.screening_length == np.inf


@pytest.mark.parametrize(
    ("size", "touched"), [(4, [1, 0, 3, 4, 7, 12, 15, 13]), (5, [2, 0, 4, 10, 14, 20, 24, 22])]
)
def test_electrodes_touch_the_stated_particles(size, touched):
    to_electrodes = Twin(network={"lattice": size}).electrostatics.electrode_capacitance
    assert np.nonzero(to_electrodes.T)[1].tolist() == touched


def test_a_graph_gives_the_matrices_written_out_by_hand():
    electrostatics = Twin(network=TWO_PARTICLES).electrostatics
    assert electrostatics.capacitance * 1e18 == approx(np.array([[3.8, -1.5], [-1.5, 5.5]]))
    assert electrostatics.electrode_capacitance[1] * 1e18 == approx([0, 1, 0, 0, 0, 0, 0, 2.5])


def test_a_rectangular_lattice_numbers_its_particles_along_x():
    sites = {"S": [0, 1], "D": [4, 1], "top": [2, 2], "broken": []}
    network = Twin(network={"lattice": [5, 3], "gate": "BG", "electrodes": sites}).network
    assert [network.touched(name) for name in network.electrodes] == [[5], [9], [12], [], []]
    assert network.positions[7].tolist() == [2, 1]
    assert len(network.ends) == 4 * 3 + 5 * 2 + 3


def test_a_chain_conducts_as_its_resistors_in_series():
    chain = Twin(network={"lattice": [1, 6], "electrodes": {"S": [0, 0], "D": [0, 5]}})
    assert chain.electrostatics.ohmic_conductances * 7 * 25e6 == approx(1 - np.eye(2))


@pytest.mark.parametrize("scatter", [0, 0.2])
def test_a_scattered_network_is_planar_and_connected(scatter):
    network = Twin(network={"scattered": 150, "spread": {"radius": scatter}}).network
    radii = 10 * network.substrate_capacitance / 0.28e-18
    apart = distance.squareform(distance.pdist(21 * network.positions))
    gaps = apart - radii - radii[:, np.newaxis] + np.diag(np.full(150, np.inf))
    assert gaps.min() > 1 - 1e-9
    first, second = network.ends[:-8].T
    assert {*zip(first, second, strict=True)} == {*map(tuple, np.argwhere(np.triu(gaps <= 1.5)))}
    assert csgraph.connected_components(gaps <= 1.5)[0] == 1
    assert 3.5 < (gaps <= 1.5).sum(axis=1).mean() < 5
    spheres = (radii[first] * 1e-9, radii[second] * 1e-9, gaps[first, second] * 1e-9, 2.6)
    assert network.capacitance[:-8] == approx(mutual_capacitance(*spheres), rel=1e-9, abs=0)


def test_a_scattered_network_follows_its_seed_and_has_its_leads_in_order_around_the_rim():
    names = [f"E{number}" for number in range(12)]
    one, same, other = (
        Twin(network={"scattered": 100, "seed": seed, "electrodes": names}).network
        for seed in (1, 1, 2)
    )
    assert np.array_equal(one.positions, same.positions)
    assert not np.allclose(one.positions, other.positions)
    touched = one.positions[[one.touched(name)[0] for name in names]] @ [1, 1j]
    assert np.abs(touched).min() > 0.75 * np.hypot(*one.positions.T).max()
    assert np.angle(np.roll(touched, -1) / touched) == approx(2 * np.pi / 12, abs=0.3)


def test_any_network_can_be_restated_as_a_graph():
    spread = {"radius": 0.1, "resistance": 0.3, "offset_charge": 0.5}
    keys = {"scattered": 30, "gate": "BG", "capacitors": [capacitor("U1", "p3", 1)]}
    twin = Twin(network=keys | {"spread": spread})
    graph = Twin(network=as_graph(twin.network))
    stimulus = Stimulus.on_input(Constant(0.1), [0, 1e-7])
    assert np.array_equal(graph.acquire(stimulus).current, twin.acquire(stimulus).current)


def test_disorder_raises_its_fraction_of_the_inner_junctions_only():
    def resistances(seed):
        disorder = {"contrast": 4, "fraction": 0.25, "seed": seed}
        return Twin(network={"lattice": 30, "disorder": disorder}).network.resistance

    inner, to_electrodes = np.split(resistances(7), [-8])
    assert set(inner) == {25e6, 100e6}
    assert set(to_electrodes) == {25e6}
    assert np.mean(inner > 25e6) == approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / len(inner)))
    assert np.array_equal(resistances(7), resistances(7))
    assert not np.array_equal(resistances(7), resistances(8))


def test_spread_has_the_stated_widths_and_keeps_the_means():
    spread = {"radius": 0.1, "resistance": 0.2, "offset_charge": 0.5}
    network = Twin(network={"lattice": 40, "spread": spread}).network
    for values, mean, deviation in (
        (network.substrate_capacitance / 0.28e-18, 1, 0.1),
        (network.resistance / 25e6, 1, 0.2),
        (network.offset_charge, 0, 1 / np.sqrt(12)),
    ):
        error = deviation / np.sqrt(len(values))
        assert (values.mean(), values.std()) == approx((mean, deviation), abs=4 * error)
    radii = network.substrate_capacitance[network.ends[0]] / 0.28e-18 * 10e-9
    assert network.capacitance[0] == approx(mutual_capacitance(*radii, 1e-9, 2.6), rel=1e-9, abs=0)


def test_an_oxide_thickness_sets_the_substrate_capacitance():
    thin, thick = (
        Twin(network={"lattice": 3, "oxide_thickness": oxide}) for oxide in ("35 nm", "300 nm")
    )
    assert thin.electrostatics.screening_length < thick.electrostatics.screening_length / 2


def test_a_twin_takes_its_matrices_from_the_field_solver(mocker):
    model = Twin(network={"lattice": 3}).electrostatics
    solved = (model.capacitance * 2, model.electrode_capacitance * 2)
    solver = mocker.patch("twin.field.lattice_matrices", return_value=solved)
    twin = Twin(network={"lattice": 3, "field_solver": True, "oxide_thickness": "50 nm"})
    solver.assert_called_once_with(3, 10e-9, 1e-9, 2.6, 50e-9)
    assert twin.electrostatics.threshold == approx(model.threshold / 2)
    assert twin.network.substrate_capacitance * 1e18 == approx(0.56)
    assert twin.network.capacitance * 1e18 == approx(2 * 2.5559367)


def test_solved_matrices_take_a_back_gate_and_a_floating_lead(mocker):
    grounded = Twin(network={"lattice": 3}).electrostatics
    solved = (grounded.capacitance, grounded.electrode_capacitance)
    mocker.patch("twin.field.lattice_matrices", return_value=solved)
    field, plain = (
        Electrostatics(
            Twin(network={"lattice": 3, "gate": "BG"} | keys).network.with_floating(["U2"])
        )
        for keys in ({"field_solver": True}, {})
    )
    assert field.coupling == approx(plain.coupling)


@pytest.mark.parametrize(
    "network",
    [
        {},
        TWO_PARTICLES,
        {"junctions": [junction("p0", "U7", 1, 30)], "offset_charge": 0.25},
        {"lattice": [5, 1], "gate": "BG", "electrodes": {"gap": [0, 0], "radius": []}},
        {"scattered": 20, "seed": 3, "electrodes": ["S"], "capacitors": [capacitor("S", "p3", 1)]},
        {"junctions": [junction("p0", "U7", 1, 30)], "positions": [[0.5, 2]]},
        {"lattice": 4, "radius": 7e-9, "disorder": {"seed": 3}, "spread": {"resistance": 0.2}},
    ],
)
def test_written_twin_files_read_back_the_same(network):
    settings = TwinSettings(seed=4, temperature=4.2, network=network)
    read = TwinSettings.from_file_values(tomllib.loads(settings.to_toml()), Path("twin.toml"))
    assert read.to_toml() == settings.to_toml()
    assert Twin(read).electrostatics.inverse == approx(Twin(settings).electrostatics.inverse)
    assert Twin(**Twin(settings).settings()).settings() == Twin(settings).settings()


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ("lattice = [5, 3, 2]", "or two for x and y"),
        ("lattice = [5, 0]", "network.lattice: should be greater than or equal to 1"),
        ("lattice = [5, 3]\nelectrodes = { S = [0, 3] }", "S = [0, 3] is off the lattice"),
        ("electrodes = { S = [-1, 0] }", "is off the lattice"),
        ("electrodes = { S = [0.5, 0] }", "two whole numbers"),
        ("electrodes = { S = [] }", "none touches a particle"),
        ("electrodes = { p1 = [0, 0] }", "'p1' is the name of a particle"),
        ('electrodes = { "a.b" = [0, 0] }', "cannot name an electrode"),
        ('electrodes = ["S", "D"]', "give the site of each"),
        ("electrodes = 12", "give their names"),
        ('gate = "U3"', "'U3' is used twice; the electrodes are U0, U1"),
        ('scattered = 9\nelectrodes = ["S", "S"]', "'S' is used twice"),
        ("scattered = 9\nelectrodes = { S = [0, 0] }", "only a lattice has sites"),
        (f"scattered = 99\nelectrodes = {[f'E{n}' for n in range(65)]}", "the limit is 64"),
        ("scattered = 5", "8 electrodes each need a particle"),
        ("scattered = 5000", "limit is 4,096"),
        ("scattered = 50\nlattice = 5", "either lattice or scattered"),
        ("seed = 3", "seed places the particles of a scattered network"),
        ("lattice = [3, 4]\nfield_solver = true", "field_solver takes a square lattice"),
        ('capacitors = [{ between = ["U0", "p81"], capacitance = "1 aF" }]', "(p0 to p80)"),
        ('capacitors = [{ between = ["U0", "p1"] }]', "capacitance: is missing"),
        (
            'electrodes = ["S", "D"]\njunctions = [{ between = ["s", "p0"] }]',
            "junctions[0]: 's' is no electrode (S, D)",
        ),
        (
            'gate = "BG"\njunctions = [{ between = ["U7", "p0"] }, { between = ["BG", "p0"] }]',
            "nothing tunnels to the gate BG",
        ),
        ('junctions = [{ between = ["U7", "p1"] }]\npositions = [[0, 0]]', "1 places for 2"),
        ("lattice = 65", "4,225 particles, and the limit is 4,096"),
        ("lattice = 1000000000", "limit is 4,096"),
        ("lattice = 0", "network.lattice: should be greater than or equal to 1"),
        ("lattice = true", "network.lattice: should be a plain number"),
        ("latice = 5", "unknown key 'latice'; did you mean 'lattice'"),
        ("resistance = 25e6", "network.resistance: 25000000.0 has no unit"),
        ('resistance = "-25 MOhm"', "network.resistance: should be greater"),
        ('resistance = "1e-300 Ohm"', "network.resistance: should be greater"),
        ('resistance = "25 mV"', "cannot be converted to Ohm"),
        ('junction_capacitance = "2,5 aF"', "has a comma"),
        ('junction_capacitance = "0 aF"', "network.junction_capacitance: should be greater"),
        ('substrate_capacitance = "nan aF"', "not a finite quantity"),
        ('substrate_capacitance = ["1 aF", "1 aF"]', "lists 2 values for 81 particles"),
        ("offset_charge = nan", "network.offset_charge"),
        ("disorder = { fraction = 1.5 }", "network.disorder.fraction"),
        ('oxide_thickness = "35 nm"\nsubstrate_capacitance = "1 aF"', "not both"),
        ('field_solver = true\njunction_capacitance = "1 aF"', "field_solver computes"),
        ('junctions = [{ between = ["U0", "p0"] }]', "output U7 has no junction"),
        ('junctions = [{ between = ["U0", "U7"] }]', "join a particle"),
        ('junctions = [{ between = ["U8", "p0"] }]', "'U8' is no electrode"),
        ('junctions = [{ between = ["U7", "p99999999"] }]', "limit is 4,096"),
        (
            'substrate_capacitance = "0 aF"\n'
            'junctions = [{ between = ["U7", "p0"] }, { between = ["p1", "p2"] }]',
            "particle p1 has no capacitance to anything fixed",
        ),
    ],
)
def test_a_bad_network_is_refused_naming_file_and_cause(network, words):
    with pytest.raises(InputError, match=r"^chip\.toml: network") as refusal:
        TwinSettings.from_file_values(tomllib.loads(f"[network]\n{network}"), Path("chip.toml"))
    assert words in str(refusal.value)


def test_a_resistance_near_the_quantum_gets_a_warning():
    assert "h/e^2" in Twin(network={"lattice": 3, "resistance": "50 kOhm"}).details()["warnings"][0]
    assert Twin(network={"lattice": 3}).details()["warnings"] == []
