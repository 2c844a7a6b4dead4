from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from nanotwin import DC, InputError, LimitError, Sweep, Twin, load_experiment, open_run, run
from protocols.analysis.rows import mean_response
from protocols.analysis.static import mean_responses
from protocols.experiments.sweep_axes import axes_of
from protocols.plots.chart_data import chart_data
from protocols.plots.style import to_png
from tests.everyday.chips import Law, column, levels

EXAMPLES = Path(__file__).parents[2] / "examples"
BIAS = {"electrode": "S", "values": [-0.03, -0.01, 0.0, 0.04]}
GATE = {"electrode": "BG", "values": {"start": "0 V", "stop": "0.2 V", "points": 3}}


def parabola(voltages, temperature, number):
    return 1e-9 * voltages["S"] * (1 + voltages["BG"]) + 1e-8 * voltages["S"] ** 2


def parabola_slope(result):
    return 1e-9 * (1 + levels(result, "BG")) + 2e-8 * levels(result, "S")


def sweep(*axes, **keys):
    return Sweep(**{"input": "S", "output": "D", "axes": axes, "repeats": 8} | keys)


def test_the_last_axis_is_the_fastest_and_returns_over_the_same_values():
    result = run(sweep(GATE, BIAS | {"back": True}), Law(parabola))

    assert levels(result, "S").tolist() == (BIAS["values"] + BIAS["values"][::-1]) * 3
    assert levels(result, "BG").tolist() == np.repeat([0.0, 0.1, 0.2], 8).tolist()
    assert column(result, "direction").tolist() == (["forward"] * 4 + ["back"] * 4) * 3
    truth = parabola({name: levels(result, name) for name in ("S", "BG")}, None, 0)
    assert column(result, "current") == approx(truth, rel=1e-12, abs=0)


def test_listed_electrodes_move_together_and_the_temperature_is_an_axis():
    axes = (
        {"quantity": "temperature", "values": ["4 K", "10 K"]},
        GATE | {"electrode": ["G", "BG"]},
    )

    result = run(sweep(*axes, bias="5 mV"), Law(parabola))

    assert column(result, "temperature").tolist() == [4.0] * 3 + [10.0] * 3
    assert result.points[4].voltages == {"S": 0.005, "G": 0.1, "BG": 0.1}
    assert result.summary.slope_along == "G and BG"
    assert column(result, "differential_conductance") == approx(5e-12, rel=1e-9, abs=0)


@pytest.mark.parametrize("axes", [(GATE, BIAS), (BIAS, GATE | {"back": True})])
def test_the_slope_follows_the_input_and_is_exact_for_a_parabola_on_uneven_steps(axes):
    result = run(sweep(*axes), Law(parabola))

    inner = np.isin(levels(result, "S"), [-0.01, 0.0])
    found = column(result, "differential_conductance")
    assert found[inner] == approx(parabola_slope(result)[inner], rel=1e-9, abs=0)
    assert np.isfinite(found).all()


@pytest.mark.parametrize("lock_in", [None, {"amplitude": "2 mV", "frequency": "17 Hz"}])
def test_slopes_scatter_as_their_errors_say(lock_in):
    bias = {"electrode": "S", "values": {"start": -0.03, "stop": 0.03, "points": 200}}
    device = Law(lambda voltages, *_: 1e-9 * voltages["S"], noise=1e-13)

    result = run(sweep(GATE, bias, repeats=32, lock_in=lock_in), device)

    misses = column(result, "differential_conductance") - 1e-9
    pulls = misses / column(result, "differential_conductance_error")
    assert np.std(pulls) == approx(1.03, abs=0.15)


def test_a_lock_in_gives_the_slope_at_the_ends_too_and_no_quadrature_without_a_capacitor():
    result = run(sweep(GATE, BIAS, lock_in={"amplitude": 1e-3, "frequency": 17.0}), Law(parabola))

    found = column(result, "differential_conductance")
    assert found == approx(parabola_slope(result), rel=1e-9, abs=0)
    assert column(result, "quadrature_conductance") == approx(0, abs=1e-20)
    assert levels(result, "S")[:4].tolist() == BIAS["values"]


def test_a_voltage_read_out_reports_voltages_and_their_gain():
    result = run(sweep(BIAS, read="voltage"), Law(lambda voltages, *_: 0.25 * voltages["S"]))

    assert column(result, "voltage_gain") == approx(0.25)
    assert "current" not in result.points[0]


@pytest.mark.parametrize(
    ("axes", "keys", "words"),
    [
        ([BIAS | {"electrode": "X"}], {}, "no electrode 'X'.*S, D, G, BG"),
        ([BIAS, BIAS], {}, "'S' is named twice in axes"),
        ([BIAS | {"electrode": "D"}], {}, "in output and in axes"),
        ([GATE], {"controls": {"BG": 0.1}}, "in controls and in axes"),
        ([GATE], {"controls": {"S": 0.1}}, "in input and in controls"),
        ([GATE], {"floating": "BG"}, "in floating and in axes"),
        ([BIAS], {"bias": 0.01}, "in axes and in bias"),
        ([GATE], {"bias": 0.01, "input": None}, "input: is missing"),
        ([{"values": [0.1]}], {}, "either an electrode or"),
        ([BIAS | {"quantity": "temperature"}], {}, "either an electrode or"),
        ([{"quantity": "temperature", "values": "3 mV"}], {}, r"axes\[0\].values\[0\].*to K"),
        ([{"quantity": "temperature", "values": 3.0}], {"temperature": 4.0}, "given twice"),
        ([BIAS], {"lock_in": {"amplitude": 0.0, "frequency": 17.0}}, "above zero"),
        ([BIAS], {"reference": {"S": 0.01}}, "reference_every"),
        ([], {}, "give 1 to 8 tables"),
        ([BIAS | {"values": []}], {}, r"axes\[0\].values: should have at least 1"),
        ([GATE | {"values": {"start": 0, "stop": 1, "points": 400}}] * 2, {}, "160,000 points"),
    ],
)
def test_a_faulty_sweep_is_refused(axes, keys, words):
    with pytest.raises(InputError, match=words):
        run(sweep(*axes, **keys), Law(parabola))


def test_a_value_past_a_limit_is_refused_before_anything_is_measured():
    device = Law(parabola)
    with pytest.raises(LimitError, match=r"BG would reach -1\.5 V"):
        run(sweep(GATE | {"values": [0.0, -1.5, 0.2]}, BIAS), device)
    assert device.count == 0


def test_the_example_reopens_with_its_maps_and_every_unfinished_part_analyses(tmp_path):
    experiment = load_experiment(EXAMPLES / "sweep.toml")
    experiment = experiment.replace(
        axes=[
            experiment.axes[0].replace(values=[-0.04, 0, 0.04]),
            experiment.axes[1].replace(values=[0, 0.03, 0.06]),
        ]
    )
    run(experiment, Twin(network={"lattice": 3}, workers=1), tmp_path / "map.h5")

    result = open_run(tmp_path / "map.h5")

    assert result.record.rebuild_experiment() == experiment
    assert to_png(result.figures()["dI/dV along U0, map, back"])
    for count in (0, 1, 4):
        assert len(experiment.analyse(result.record.points[:count]).points) == count
    one_by_one = np.array([mean_response(trace) for trace in result.traces]).T
    assert np.array(mean_responses(result.traces)) == approx(one_by_one, rel=1e-9, abs=0)


def test_axes_and_directions_are_found_in_an_unfinished_map_from_elsewhere():
    planned = sweep(GATE | {"electrode": ["G", "BG"]}, BIAS | {"back": True})
    points = run(planned, Law(parabola)).record.points[:-1]
    bare = [type(point)(point.stimulus, point.trace) for point in points]

    axes, labelled = axes_of(bare)

    assert tuple(axes) == planned.axes
    assert [point.labels for point in labelled] == [point.labels for point in points]


@pytest.mark.parametrize(
    "experiment", [sweep(BIAS), DC(input="S", output="D", bias=BIAS["values"], repeats=8)]
)
def test_a_thermometer_that_jitters_leaves_a_curve_whole(experiment):
    points = [
        replace(point, trace=replace(point.trace, temperature=4.2 + number / 100))
        for number, point in enumerate(run(experiment, Law(parabola)).record.points)
    ]

    first, *_ = chart_data(experiment.charts(), experiment.analyse(points))

    assert [len(line.x) for line in first.lines] == [4]
