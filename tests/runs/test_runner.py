import errno
from typing import Literal

import pytest

from protocols.errors import DeviceError, InputError, LimitError
from protocols.experiments.dc import DC
from protocols.experiments.sine import Sine
from protocols.records import read_record
from protocols.records.journal import Journal
from protocols.runner import run_experiment
from tests.runs.toy import Resistor, assert_same_points, sweep


class Search(Sine):
    """Each group's frequencies follow from the noise in the group before."""

    protocol: Literal["sine"] = "sine"

    def plan(self, capabilities):
        frequency = self.frequency[0]
        for _ in range(3):
            stimuli = [self.stimulus(capabilities, frequency, None, draw) for draw in range(2)]
            points = yield [self.request(stimulus) for stimulus in stimuli]
            frequency = 1 + abs(sum(point.trace.current[0] for point in points)) * 1e12


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def interrupt(experiment, path, after, failure=DeviceError):
    device = Resistor(fail_at=after, failure=failure)
    with pytest.raises(failure):
        run_experiment(experiment, device, path)
    assert device.left == 1


@pytest.mark.parametrize("failure", [DeviceError, KeyboardInterrupt])
def test_a_stopped_run_keeps_its_points_in_one_file(path, failure):
    interrupt(sweep(), path, 4, failure)
    record = read_record(path)
    assert (len(record.points), record.complete, record.warnings) == (4, False, ())
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("after", range(6))
def test_a_resumed_search_equals_an_unbroken_one(path, after):
    search = Search(amplitude=0.05, frequency=1.0, repeats=8)
    interrupt(search, path, after)

    device = Resistor()
    run_experiment(search, device, path, resume=True)

    record = read_record(path)
    assert_same_points(record.points, run_experiment(search, Resistor(), None).points)
    assert (record.complete, device.acquired) == (True, 6 - after)
    assert [session["first_point"] for session in record.sessions] == [0, after]


@pytest.mark.parametrize(
    ("experiment", "device", "words"),
    [
        (sweep(amplitude=0.06), Resistor(), "experiment.amplitude was 0.05 and is now 0.06"),
        (sweep(7), Resistor(), "experiment.frequency was a list of 6 and is now a list of 7"),
        (sweep(controls=[0, 0, 0.1, 0, 0, 0]), Resistor(), r"controls\[2\] was 0.0 and is now 0.1"),
        (DC(bias=0.1), Resistor(), r"protocol was 'sine' and is now 'dc' \("),
        (sweep(), Resistor(seed=2), "device.noise.seed was 0 and is now 2"),
        (Search(**sweep().model_dump()), Resistor(), "planned differently: stimulus"),
    ],
)
def test_resuming_with_a_change_names_it_and_touches_nothing(path, experiment, device, words):
    interrupt(sweep(), path, 3)
    before = path.read_bytes()
    with pytest.raises(InputError, match=words):
        run_experiment(experiment, device, path, resume=True)
    assert (path.read_bytes(), device.entered) == (before, 0)


def test_a_complete_run_is_left_alone(path):
    run_experiment(sweep(), Resistor(), path)
    before, device = path.read_bytes(), Resistor()

    assert len(run_experiment(sweep(), device, path, resume=True).points) == 6
    with pytest.raises(InputError, match="nothing is overwritten"):
        run_experiment(sweep(), device, path)

    assert (path.read_bytes(), device.entered) == (before, 0)


def test_resuming_never_replaces_a_foreign_file(path):
    path.write_text("my thesis", encoding="utf-8")
    with pytest.raises(InputError, match="not a run record"):
        run_experiment(sweep(), Resistor(), path, resume=True)
    assert path.read_text(encoding="utf-8") == "my thesis"


def test_the_last_point_is_checked_before_the_device_is_entered(path):
    device = Resistor()
    with pytest.raises(LimitError):
        run_experiment(DC(bias=[0.1, 0.2, 1.5]), device, path)
    assert (device.entered, list(path.parent.iterdir())) == (0, [])


def test_a_device_that_cannot_connect_leaves_the_name_free(path, mocker):
    mocker.patch.object(Resistor, "__enter__", side_effect=DeviceError("No answer."))
    with pytest.raises(DeviceError):
        run_experiment(sweep(), Resistor(), path)
    assert list(path.parent.iterdir()) == []


def test_a_device_with_a_memory_is_not_distributed():
    with pytest.raises(InputError, match="cannot be spread"):
        run_experiment(sweep(), Resistor(), None, mapper=lambda *given: map(*given))


def test_a_point_that_the_journal_cannot_take_still_reaches_the_record(path, mocker):
    append = Journal.append

    def fill_up(journal, values, arrays):
        if values["index"] == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(journal, values, arrays)

    mocker.patch.object(Journal, "append", fill_up)
    with pytest.raises(OSError, match=r"No space.*run\.h5"):
        run_experiment(sweep(), Resistor(), path)
    assert len(read_record(path).points) == 3


def test_a_full_disk_at_the_fold_loses_nothing(path, mocker):
    full = OSError(errno.ENOSPC, "No space left on device")
    mocker.patch("protocols.records.writing.replace_own", side_effect=full)
    with pytest.raises(OSError, match="No space"):
        run_experiment(sweep(), Resistor(), path)
    assert read_record(path).complete

    mocker.stopall()
    run_experiment(sweep(), Resistor(), path, resume=True)

    assert list(path.parent.iterdir()) == [path]
    assert_same_points(read_record(path).points, run_experiment(sweep(), Resistor(), None).points)


def test_progress_counts_from_the_stored_points(path):
    interrupt(sweep(4), path, 2)
    calls = []
    run_experiment(sweep(4), Resistor(), path, resume=True, progress=lambda *c: calls.append(c))
    assert calls == [(2, 4), (3, 4), (4, 4)]
