"""A fault at steps throughout a run; `python -m validation.rig_faults` tries every step."""

import pytest

from instruments.virtual import Fault
from tests.rig.faults import run_with_fault

STEPS_FOR_EACH_FAULT = 6


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    outcome = run_with_fault(None, 0, tmp_path_factory.mktemp("clean") / "run.h5")
    assert outcome.complete
    assert outcome.violations == []
    return len(outcome.messages)


@pytest.mark.parametrize(("number", "fault"), list(enumerate(Fault)))
def test_a_fault_never_harms_the_chip_or_the_data(steps, tmp_path, number, fault):
    # Each kind of fault gets other steps, so that together they cover the run evenly.
    stride = steps // STEPS_FOR_EACH_FAULT
    for step in range(number * stride // len(Fault), steps - 10, stride):
        outcome = run_with_fault(fault, step, tmp_path / f"{step}.h5")
        assert outcome.struck
        assert outcome.violations == [], f"at message {step}: {outcome.messages[step]}"


def test_the_judge_notices_a_rig_that_does_not_ramp_down(tmp_path, mocker):
    mocker.patch("instruments.rig.device.shut_down", return_value={})
    (violation,) = run_with_fault(None, 0, tmp_path / "run.h5").violations
    assert violation.startswith("U0 was left at")
