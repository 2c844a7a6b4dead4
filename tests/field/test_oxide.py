import numpy as np
import pytest
from scipy.constants import epsilon_0

from protocols.errors import InputError
from twin.field import oxide_capacitance, oxide_thickness_for

PARTICLES = (10e-9, 1e-9, 2.6)


def test_more_oxide_adds_a_plate_capacitor_in_series():
    thin, thick = (oxide_capacitance(*PARTICLES, thickness) for thickness in (35e-9, 300e-9))

    plate = epsilon_0 * 3.9 * 21e-9**2 / 265e-9
    assert 1 / thick - 1 / thin == pytest.approx(1 / plate, rel=1e-3, abs=0)


def test_capacitance_lies_between_its_variational_bounds():
    # A metal sheet at the spheres' lowest points can only raise it, and confining the field to
    # vertical columns under the sphere can only lower it.
    radii = np.linspace(0, 10e-9, 2001)
    depths = 35e-9 / 3.9 + (10.5e-9 - np.sqrt(10e-9**2 - radii**2)) / 2.6
    columns = epsilon_0 * np.trapezoid(2 * np.pi * radii / depths, radii)
    sheet = epsilon_0 * 21e-9**2 / depths[0]

    assert columns < oxide_capacitance(*PARTICLES, 35e-9) < sheet


def test_capacitance_falls_with_thickness():
    thicknesses = [0.1e-9, 1e-9, 35e-9, 35.0001e-9, 1e-6, 100e-6]

    assert np.all(np.diff([oxide_capacitance(*PARTICLES, each) for each in thicknesses]) < 0)


def test_thickness_is_recovered_from_its_capacitance():
    capacitance = oxide_capacitance(*PARTICLES, 35e-9)

    assert oxide_thickness_for(capacitance, *PARTICLES) == pytest.approx(35e-9, rel=1e-5, abs=0)


@pytest.mark.parametrize("capacitance", [0.0, 1e-15])
def test_a_capacitance_that_no_oxide_gives_is_refused(capacitance):
    with pytest.raises(InputError, match="No oxide gives"):
        oxide_thickness_for(capacitance, *PARTICLES)
