import pytest

from protocols.plots.series import add_legend, logarithmic_x
from protocols.plots.style import new_figure


def test_a_figure_shows_in_a_notebook_without_pyplot():
    assert new_figure()[0]._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("ends", [(17, 30), (17, 70), (17, 170), (11, 800), (1, 1e6)])
def test_a_logarithmic_axis_has_enough_labels_to_read_its_scale(ends):
    figure, axes = new_figure()
    axes.plot(ends, (0, 1))
    logarithmic_x(axes, "Frequency", "Hz")
    figure.draw_without_rendering()
    low, high = axes.get_xlim()
    labels = axes.get_xticklabels(which="both")
    shown = [
        label for label in labels if label.get_text() and low <= label.get_position()[0] <= high
    ]
    assert 2 <= len(shown) <= 9


def test_a_long_legend_hides_no_curve():
    figure, axes = new_figure()
    for slope in range(10):
        axes.plot((-1, 1), (-slope, slope), label=f"BG = {slope} V, forward")
    add_legend(axes)
    figure.draw_without_rendering()
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
