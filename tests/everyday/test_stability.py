from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from instruments.dry_run import DryRun
from instruments.virtual import Resistor
from nanotwin import (
    DC,
    ControlSweep,
    DeviceError,
    InputError,
    Survey,
    Sweep,
    compare_sweeps,
    load_device,
    open_run,
    run,
)
from protocols.analysis.stability import is_reference
from protocols.plots.style import to_png
from tests.everyday.chips import Law, column

ROLES = {"input": "S", "output": "D", "repeats": 8}
UP = [-0.04, -0.02, -0.01, 0.01, 0.02, 0.04]
BIAS = {"electrode": "S", "values": UP}
GATE = {"electrode": "BG", "values": [0.0, 0.1, 0.2, 0.3]}


def chip(gain=lambda number: 1.0, noise=1e-13, seed=0):
    def law(voltages, temperature, number):
        bias = voltages["S"]
        bend = 20 * voltages["G"] * bias + 300 * voltages["BG"] * bias**2
        return 1e-9 * gain(number) * bias * (1 + bend)

    return Law(law, noise, seed)


def doubling_at(moment):
    return lambda number: 1.0 + (number >= moment)


def experiments(**keys):
    sine = {"amplitude": 0.05, "frequency": 10.0, "harmonics": 5, "samples_per_period": 12}
    return [
        DC(bias=np.linspace(-0.04, 0.04, 24), **ROLES, **keys),
        Sweep(axes=[GATE, BIAS], **ROLES, **keys),
        Survey(points=24, range=0.05, **ROLES, **keys),
        ControlSweep(configurations=24, control_range=0.3, **sine, **ROLES, **keys),
    ]


EACH_PROTOCOL = pytest.mark.parametrize("number", range(4), ids=["dc", "sweep", "survey", "sines"])


def test_a_conductance_that_doubles_between_up_and_down_gets_an_error_that_spans_both():
    result = run(DC(bias=UP + UP[::-1], temperature=300.0, **ROLES), chip(doubling_at(6)))

    summary = result.summary
    assert (summary.stable, summary.changed_between) == (False, [6, 7])
    assert summary.conductances[0] == approx(1.5e-9, rel=0.01, abs=0)
    assert summary.conductance_errors[0] == approx(0.5e-9, rel=0.02, abs=0)
    assert "between points 6 and 7: the current at S = 40 mV went from" in result.warnings[0]
    assert summary.relative_change == approx(2 / 3, rel=0.01)


def test_a_steady_chip_keeps_its_errors_and_one_without_repeated_settings_is_not_judged():
    there_and_back, once = (run(DC(bias=bias, **ROLES), chip()) for bias in (UP + UP[::-1], UP))

    assert (there_and_back.summary.stable, once.summary.stable) == (True, None)
    assert there_and_back.summary.conductance_errors[0] < 3e-12


@EACH_PROTOCOL
def test_references_leave_the_other_points_and_the_results_as_they_are(number):
    device = chip(noise=0.0)
    plain, watched = (
        run(experiments(**keys)[number], device) for keys in ({}, {"reference_every": 10})
    )

    marks = [index for index, point in enumerate(watched.record.points) if is_reference(point)]
    assert marks == [0, 11, 22, 27]
    assert watched.record.rebuild_experiment().expected_points(device.capabilities) == 28
    assert (watched.summary.stable, watched.summary.references_after) == (True, [0, 10, 20, 24])
    others = [point.stimulus for point in watched.record.points if not is_reference(point)]
    assert others == [point.stimulus for point in plain.record.points]
    np.testing.assert_equal([*map(dict, watched.points)], [*map(dict, plain.points)])
    for key in plain.summary.keys() - {"stable"}:
        np.testing.assert_equal(watched.summary[key], plain.summary[key])


@EACH_PROTOCOL
def test_a_jump_is_placed_between_its_references(number, tmp_path):
    run(experiments(reference_every=6)[number], chip(doubling_at(10)), tmp_path / "run.h5")

    result = open_run(tmp_path / "run.h5")

    first, last = result.summary.changed_between
    assert (result.summary.stable, 6 <= first <= 8 < last <= 12) == (False, True)
    assert result.summary.relative_change == approx(2 / 3, rel=0.02)
    assert "of the reference went from" in result.warnings[0]
    assert "Reference" in result.figures()
    for count in (0, 1, 2):
        result.record.rebuild_experiment().analyse(result.record.points[:count])


def test_a_drift_is_said_to_span_the_run_and_widens_slopes():
    result = run(experiments(reference_every=4)[1], chip(lambda number: 1 + number / 100))

    assert result.summary.changed_between == [1, 24]
    slopes, errors = (column(result, f"differential_conductance{end}") for end in ("", "_error"))
    assert errors / slopes == approx(0.3 / 1.15 / 2, rel=0.15)
    assert to_png(result.figures()["Reference"])


def test_a_chip_that_jumps_and_returns_between_three_references_is_caught():
    blip = chip(lambda number: 1 + 0.02 * (number == 20))
    assert run(experiments(reference_every=1)[2], blip).summary.stable is False


def test_the_error_of_v_eff_is_widened_in_a_run_and_in_a_comparison():
    sweep = experiments(reference_every=6)[3]
    steady, changed = (run(sweep, device) for device in (chip(), chip(doubling_at(10))))

    compared = compare_sweeps({"steady": steady, "changed": changed})

    for before, after in ((steady.summary, changed.summary), compared.points):
        assert before.configurations == after.configurations == 24
        shares = [row.effective_volume_error / row.effective_volume for row in (before, after)]
        assert shares[1] == approx(np.hypot(shares[0], 1 / 3), rel=0.1)
    assert "The chip changed during changed" in " ".join(compared.warnings)


def test_each_temperature_has_references_of_its_own():
    experiment = DC(bias=UP, temperature=[4.0, 40.0], reference_every=4, **ROLES)

    result = run(experiment, Law(lambda levels, kelvin, _: 1e-10 * kelvin * levels["S"], 1e-13))

    assert [point.stimulus.temperature for point in result.record.points] == [4] * 9 + [40] * 9
    assert (result.summary.stable, result.summary.references_after) == (True, [0, 4, 6, 6, 10, 12])


def test_the_reference_can_be_chosen_and_one_without_a_signal_is_remarked_on():
    result = run(DC(bias=UP, reference_every=3, reference={"S": 0.0}, **ROLES), chip())

    assert result.record.points[0].stimulus.levels["S"] == 0
    assert "The reference shows no signal" in result.warnings[0]
    for faulty, words in [({"D": 0.1}, "in output and in reference"), ({"S": 3.0}, "limit")]:
        with pytest.raises(InputError, match=words):
            run(DC(bias=UP, reference_every=3, reference=faulty, **ROLES), chip())


@pytest.mark.parametrize("keys", [{"bias": UP, "reference_every": 3}, {"bias": UP * 3}])
def test_a_jump_of_five_errors_is_found_and_a_steady_chip_rarely_blamed(keys):
    def alarms(jump):
        def law(voltages, _, number):
            return 1e-9 * voltages["S"] + jump * 1e-13 / 8**0.5 * (number >= 6)

        runs = (run(DC(**keys, **ROLES), Law(law, 1e-13, seed)) for seed in range(40))
        return sum(result.summary.stable is False for result in runs)

    assert alarms(5) >= 36
    assert alarms(0) <= 4


def test_a_run_with_references_resumes_where_it_stopped(tmp_path):
    class Failing(Law):
        def truth(self, stimulus):
            if self.count == 9:
                raise DeviceError("The cable came off.")
            return super().truth(stimulus)

    survey, steady = experiments(reference_every=4)[2], chip(noise=0.0)
    with pytest.raises(DeviceError):
        run(survey, Failing(steady.law), tmp_path / "run.h5")

    resumed = run(survey, steady, tmp_path / "run.h5", resume=True)

    assert steady.count == 31 - 9
    assert resumed.points == run(survey, steady).points


def test_a_dry_run_with_references_forecasts_each_row():
    experiment = DC(bias=[0.01, 0.02], reference_every=1, repeats=8, hold=1.0)
    rig = load_device(Path(__file__).parents[2] / "examples" / "rig.toml")

    result = run(experiment, DryRun(rig, Resistor(1e9)))

    # Each reference takes twice as long as a point, and counts only towards the whole.
    durations = column(result, "expected_duration")
    assert result.summary.expected_duration == approx(4 * durations.sum(), rel=0.05)
