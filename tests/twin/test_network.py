"""Networks and their electrostatics."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import constants

from protocols.errors import InputError
from tests.twin.networks import TWO_PARTICLES, junction
from twin.device import Twin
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


@pytest.mark.parametrize(
    "network",
    [
        {},
        TWO_PARTICLES,
        {"junctions": [junction("p0", "U7", 1, 30)], "offset_charge": 0.25},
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
        ("lattice = 65", "4,225 particles, and the limit is 4,096"),
        ("lattice = 1000000000", "limit is 4,096"),
        ("lattice = 0", "network.lattice: should be greater than or equal to 1"),
        ("lattice = true", "network.lattice: should be a plain number"),
        ("latice = 5", "unknown key 'latice'; did you mean 'lattice'"),
        ("resistance = 25e6", "network.resistance: 25000000.0 has no unit"),
        ('resistance = "-25 MOhm"', "network.resistance: should be greater"),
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
