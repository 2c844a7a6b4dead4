import pytest

from tests.field import exact

pytest.importorskip("pyamg")


@pytest.mark.parametrize("error", [exact.pair_error, exact.plane_error])
def test_error_is_small_and_shrinks_with_the_grid(error):
    coarse, fine = abs(error(6)), abs(error(12))

    assert fine < 0.015
    assert fine < coarse / 2.5


def test_a_gap_that_is_slanted_to_the_grid_keeps_its_width():
    assert abs(exact.slanted_pair_error(6)) < 0.03


def test_sphere_over_a_dielectric_matches_its_image_series():
    assert abs(exact.dielectric_error(8)) < 0.03
