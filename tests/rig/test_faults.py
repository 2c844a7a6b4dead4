"""A fault at steps throughout a run; `python -m validation.rig_faults` tries every step."""

import signal

import pytest

from instruments.rig.device import shut_down
from instruments.virtual import Fault
from tests.rig.faults import BLACKOUT, FAULTS, SIGNAL, STARTS, run_with_fault

STEPS_FOR_EACH_FAULT = 4


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    outcome = run_with_fault(None, 0, tmp_path_factory.mktemp("clean") / "run.h5")
    assert outcome.complete
    assert outcome.violations == []
    return outcome


@pytest.mark.parametrize(("number", "fault"), list(enumerate(FAULTS)))
def test_a_fault_never_harms_the_chip_or_the_data(clean, tmp_path, number, fault):
    # Each kind of fault gets other steps, so that together they cover the run evenly.
    stride = len(clean.messages) // STEPS_FOR_EACH_FAULT
    for step in range(number * stride // len(FAULTS), len(clean.messages) - 20, stride):
        outcome = run_with_fault(fault, step, tmp_path / f"{step}.h5")
        assert outcome.struck
        assert outcome.violations == [], f"at message {step}: {outcome.messages[step:][:1]}"


@pytest.mark.parametrize("fault", [Fault.DEAD, BLACKOUT])
@pytest.mark.parametrize("late", [2, 3], ids=["one way", "the other way"])
def test_the_advice_after_a_fault_in_the_last_ramp_leads_to_zero(clean, tmp_path, fault, late):
    outcome = run_with_fault(fault, clean.last_ramp + late, tmp_path / "run.h5")
    assert outcome.advised
    assert outcome.violations == []


@pytest.mark.parametrize("start", list(STARTS)[1:])
def test_a_run_starts_safely_from_whatever_was_left(tmp_path, start):
    outcome = run_with_fault(None, 0, tmp_path / "run.h5", start)
    assert (outcome.complete, outcome.violations) == (True, [])


@pytest.mark.parametrize("start", [name for name in STARTS if "rack" in STARTS[name].lab])
def test_faults_on_the_other_racks(tmp_path, start):
    count = len(run_with_fault(None, 0, tmp_path / "clean.h5", start).messages)
    for number, fault in enumerate(FAULTS[list(STARTS).index(start) % 2 :: 2], 1):
        outcome = run_with_fault(fault, number * count // 6, tmp_path / f"{fault}.h5", start)
        assert outcome.violations == [], fault


def test_the_judge_notices_a_rig_that_does_not_ramp_down(tmp_path, mocker):
    mocker.patch("instruments.rig.device.shut_down", return_value={})
    violations = run_with_fault(None, 0, tmp_path / "run.h5").violations
    assert violations[0].startswith("U0 was left at")
    assert violations[1].startswith("the record confirms zero")


def test_the_judge_notices_advice_that_does_not_lead_to_zero(clean, tmp_path, mocker):
    mocker.patch("instruments.rig.Rig.zero", lambda rig: [])
    step = clean.last_ramp + 2 + clean.last_ramp % 2
    (violation,) = run_with_fault(BLACKOUT, step, tmp_path / "run.h5").violations
    assert violation.startswith("the advice left")


@pytest.mark.parametrize("fault", [None, SIGNAL])
def test_a_signal_from_outside_ends_the_trials(tmp_path, mocker, fault):
    def terminated(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return shut_down(*arguments)

    mocker.patch("instruments.rig.device.shut_down", terminated)
    with pytest.raises(KeyboardInterrupt):
        run_with_fault(fault, 40, tmp_path / "run.h5")
