import math
import sys

import numpy as np
import pytest

from protocols.errors import InputError
from twin.field import lattice, lattice_matrices, mean_couplings, oxide_capacitance
from twin.field.geometry import Geometry
from twin.field.grid import open_grid
from twin.field.multigrid import mutual_capacitances

pytest.importorskip("pyamg")

PAPER = {"radius": 10e-9, "gap": 1e-9, "permittivity": 2.6, "oxide_thickness": 35e-9}
# Without the cache in memory, as in a new process.
fresh_matrices = lattice_matrices.__wrapped__


@pytest.mark.parametrize("size", [3, 4])
def test_matrices_are_those_of_a_passive_network(size):
    capacitance, to_electrodes = lattice_matrices(size, **PAPER, resolution=4)

    assert to_electrodes.shape == (size**2, 8)
    assert np.array_equal(capacitance, capacitance.T)
    assert np.linalg.eigvalsh(capacitance).min() > 0
    assert np.all(capacitance[~np.eye(size**2, dtype=bool)] < 0)
    assert np.all(to_electrodes > 0)
    assert np.all(capacitance.sum(axis=1) > to_electrodes.sum(axis=1))


@pytest.mark.parametrize(
    ("size", "touched"), [(3, [1, 0, 2, 3, 5, 6, 8, 7]), (4, [1, 0, 3, 4, 7, 12, 15, 13])]
)
def test_each_electrode_couples_most_to_its_own_particle(size, touched):
    _, to_electrodes = lattice_matrices(size, **PAPER, resolution=4)

    assert to_electrodes.argmax(axis=0).tolist() == touched


@pytest.mark.parametrize("size", [3, 4])
def test_symmetry_gives_what_solving_every_sphere_gives(size):
    geometry = Geometry(**PAPER)
    scene = geometry.scene(lattice.lattice_sites(size))
    grid = open_grid(scene, geometry.pitch / 4)

    every = mutual_capacitances(scene, grid, range(size**2 + 8)) * geometry.unit_capacitance

    np.testing.assert_allclose(lattice.solve_lattice(size, geometry, 4), every, rtol=1e-3, atol=0)


def test_capacitances_scale_with_length():
    doubled = lattice_matrices(3, 20e-9, 2e-9, 2.6, 70e-9, resolution=4)

    for large, small in zip(doubled, lattice_matrices(3, **PAPER, resolution=4), strict=True):
        np.testing.assert_allclose(large, 2 * small, rtol=1e-5, atol=0)


def test_centre_of_a_lattice_on_thin_oxide_matches_the_unit_cell():
    thin = PAPER | {"oxide_thickness": 2e-9}

    couplings = mean_couplings(*lattice_matrices(5, **thin, resolution=8))

    # The open lattice also sends a little flux upward and around its rim.
    assert 1.0 < couplings.central_substrate / oxide_capacitance(**thin) < 1.06
    assert couplings.substrate > couplings.central_substrate
    assert couplings.nearest > couplings.diagonal > couplings.next_in_row > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 2}, "3 to 15"),
        ({"size": 47}, "3 to 15"),
        ({"size": 15, "gap": 0.1e-9}, "limit is 4,000,000"),
        ({"gap": 0.0}, "100 pm to 20 nm"),
        ({"gap": math.nan}, "gap"),
        ({"radius": -1e-9}, "radius above zero"),
        ({"oxide_thickness": 1.0}, "oxide_thickness is 1 m"),
        ({"permittivity": 0.5}, "permittivity"),
    ],
)
def test_geometry_past_the_limits_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        lattice_matrices(**{"size": 3} | PAPER | changes)


def test_missing_pyamg_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)

    with pytest.raises(InputError, match="pip install pyamg"):
        fresh_matrices(3, **PAPER, resolution=4)


def test_a_stored_solution_is_reused_only_for_the_same_case(mocker):
    solver = mocker.spy(lattice, "solve_lattice")

    first = fresh_matrices(3, **PAPER, resolution=4)
    again = fresh_matrices(3, **PAPER, resolution=4)
    assert solver.call_count == 1
    other = fresh_matrices(3, **PAPER | {"permittivity": 3.0}, resolution=4)

    assert np.array_equal(first[0], again[0])
    assert other[0][0, 0] > first[0][0, 0]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-3] + b"bad"])
def test_a_damaged_cache_is_solved_again_to_the_last_digit(cache_folder, damage):
    first = fresh_matrices(3, **PAPER, resolution=4)
    (stored,) = (cache_folder / "field").iterdir()
    intact = stored.read_bytes()
    stored.write_bytes(damage(intact))

    assert np.array_equal(fresh_matrices(3, **PAPER, resolution=4)[0], first[0])
    assert stored.read_bytes() == intact


def test_a_cache_that_cannot_be_written_is_done_without(cache_folder):
    cache_folder.write_text("a file in the folder's place", encoding="utf-8")

    assert fresh_matrices(3, **PAPER, resolution=4)[0].shape == (9, 9)
