import json
import shutil
from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest

from protocols.errors import InputError
from protocols.measurement import Point
from protocols.records import hdf5, read_record, write_record
from protocols.records.files import fresh_path, replace_own, write_new
from protocols.runner import run_experiment
from protocols.signals import Piecewise
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from tests.runs.toy import CONDUCTANCE, Resistor, assert_same_points, sweep


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "mesure d'été.h5"
    run_experiment(sweep(3), Resistor(), path)
    return path


@pytest.fixture
def running(tmp_path, mocker):
    """A copy of a record and its journal, taken after four of six points."""
    mocker.patch("protocols.records.writing._REFRESH_INTERVAL", 1e9)
    (tmp_path / "copy").mkdir()

    def copy(done, expected):
        for name in ("run.h5", "run.h5.journal") * (done == 4):
            shutil.copy(tmp_path / name, tmp_path / "copy")

    whole = run_experiment(sweep(), Resistor(), tmp_path / "run.h5", progress=copy)
    return tmp_path / "copy/run.h5", tmp_path / "copy/run.h5.journal", whole


def odd_point(samples, seed):
    random = np.random.default_rng(seed)
    edges = np.arange(samples + 1) / 3
    drive = Piecewise([0, 0.1], [0.0, 1 / 3], "linear")
    stimulus = Stimulus.on_input(drive, edges, [0.1] * 6, periodic=False, draw=(seed,))
    batches = {
        Observable.CURRENT: random.normal(size=(3, samples)) * 1e-18,
        Observable.POTENTIALS: random.normal(size=(3, samples, 2)),
    }
    trace = Trace(
        edges, drive.mean(edges), batches, np.ones(3), 4.2, 0.5, 1e-19, ("µ",), {"a": [1]}
    )
    return Point(stimulus, trace, {"wait": 1e-9, "text": "Ω\0"}, reached=False)


def test_points_of_mixed_shapes_come_back_exactly_and_in_order(tmp_path):
    points = [odd_point(samples, seed) for seed, samples in enumerate([2, 5, 2, 1, 5])]
    raw = {"a/b": ([1.0, np.nan], "V"), "a_b": ([], ""), ".": ([3.0], "µA")}

    write_record(tmp_path / "a.h5", sweep(), {"kind": "import"}, points, raw=raw)
    record = read_record(tmp_path / "a.h5")

    assert_same_points(record.points, points)
    assert list(record.raw) == list(raw)
    np.testing.assert_equal([tuple(array) for array in record.raw.values()], list(raw.values()))
    assert record.rebuild_experiment() == sweep()


def test_a_finished_run_is_one_file_that_plain_h5py_reads(stored):
    assert list(stored.parent.iterdir()) == [stored]
    with h5py.File(stored) as file:
        traces = file["traces/0"]
        units = {name: traces[name].attrs["units"] for name in ("time", "drive", "current_error")}
        assert units == {"time": "s", "drive": "V", "current_error": "A"}
        misses = (traces["current"][()] - CONDUCTANCE * traces["drive"][()]) / 1e-12
        assert np.std(misses) == pytest.approx(8**-0.5, rel=0.25)
        assert traces["time"][1, 0] == pytest.approx(0.5 / 80)
        assert json.loads(file["experiment"][()])["amplitude"] == 0.05
        assert json.loads(file["sessions"][()])[0]["software"]["numpy"] == np.__version__
        assert (file.attrs["format_version"], file.attrs["complete"]) == (2, True)


def test_a_newer_format_is_refused(stored):
    with h5py.File(stored, "r+") as file:
        file.attrs["format_version"] = hdf5.FORMAT_VERSION + 1
    with pytest.raises(InputError, match=r"newer record format.*Upgrade"):
        read_record(stored)


def test_other_files_are_told_apart(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs["format"] = [1, 2]
    (tmp_path / "empty.h5").touch()
    expected = {"other.h5": "not a nanotwin", "empty.h5": "empty", "no.h5": "not exist", "": "read"}
    for name, words in expected.items():
        with pytest.raises(InputError, match=words):
            read_record(tmp_path / name)


def test_a_truncated_file_is_refused_wherever_it_ends(stored):
    content = stored.read_bytes()
    for size in np.linspace(8, len(content) - 1, 25).astype(int):
        stored.write_bytes(content[:size])
        with pytest.raises(InputError, match="truncated or damaged"):
            read_record(stored)


def test_a_flipped_bit_never_changes_a_number_or_a_setting_unnoticed(stored):
    content, original = stored.read_bytes(), read_record(stored)
    number = original.points[1].trace.batches[Observable.CURRENT][2, 3].tobytes()
    for place in (content.index(number), content.index(b'"amplitude":0.05') + 15):
        stored.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(InputError, match="damaged"):
            read_record(stored)


def test_damage_to_the_heap_of_labels_costs_no_point(stored):
    content, original = bytearray(stored.read_bytes()), read_record(stored)
    content[content.index(b"GCOL")] ^= 1
    stored.write_bytes(content)
    assert_same_points(read_record(stored).points, original.points)


def test_a_journal_cut_anywhere_gives_its_whole_points(running):
    path, journal, whole = running
    content, counts = journal.read_bytes(), []
    for size in np.linspace(0, len(content), 40).astype(int):
        journal.write_bytes(content[:size])
        record = read_record(path)
        assert (record.complete, record.warnings) == (False, ())
        assert_same_points(record.points, whole.points[: len(record.points)])
        counts.append(len(record.points))
    assert counts == sorted(counts)
    assert set(counts) == {0, 1, 2, 3, 4}


def test_a_damaged_journal_is_reported_and_kept(running):
    path, journal, whole = running
    content = bytearray(journal.read_bytes())
    content[len(content) * 3 // 8] ^= 1
    journal.write_bytes(content)

    assert "damaged after 1 points" in read_record(path).warnings[0]
    resumed = run_experiment(sweep(), Resistor(), path, resume=True)

    assert_same_points(resumed.points, whole.points)
    assert path.with_name("run.h5-2.journal").read_bytes() == content


def test_a_copy_without_its_journal_says_so(running):
    path, journal, _ = running
    journal.unlink()
    assert "run.h5.journal is missing" in read_record(path).warnings[0]


def test_the_journal_of_a_deleted_run_neither_mixes_in_nor_is_lost(running):
    path, journal, _ = running
    content = journal.read_bytes()
    path.unlink()

    fresh = run_experiment(sweep(), Resistor(seed=5), path)

    assert_same_points(read_record(path).points, fresh.points)
    assert path.with_name("run.h5-2.journal").read_bytes() == content


def test_resuming_a_complete_record_leaves_the_journal_of_another_run(running, stored):
    path, journal, _ = running
    stored.replace(path)
    assert len(run_experiment(sweep(3), Resistor(), path, resume=True).points) == 3
    assert journal.exists()


def test_a_reader_copes_with_the_fold_happening_under_it(running, mocker):
    from protocols.records import reading, writing

    path, _, whole = running
    read_journal = reading.read_journal

    def fold_meanwhile(journal):
        contents = read_journal(journal)
        writing.merge_journal(replace(whole, path=path, points=whole.points[:5], complete=False))
        return contents

    mocker.patch.object(reading, "read_journal", fold_meanwhile)
    assert_same_points(read_record(path).points, whole.points[:5])


def test_a_record_that_a_viewer_holds_open_costs_neither_the_run_nor_a_point(
    tmp_path, mocker, caplog
):
    path = tmp_path / "run.h5"
    mocker.patch.multiple("protocols.records.writing", _REFRESH_INTERVAL=0, _REFRESH_SHARE=1e9)
    mocker.patch("protocols.records.writing.replace_own", partial(replace_own, patience=0.0))
    held = mocker.patch("pathlib.Path.replace", side_effect=PermissionError)

    whole = run_experiment(sweep(3), Resistor(), path)

    assert "open in another program" in caplog.text
    assert read_record(path).complete
    mocker.stop(held)
    run_experiment(sweep(3), Resistor(), path, resume=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_same_points(read_record(path).points, whole.points)


def test_a_reader_waits_out_a_moment_of_denied_access(stored, mocker):
    mocker.patch("protocols.records.reading.read_journal", side_effect=[PermissionError, None])

    assert read_record(stored).complete


def test_the_hdf5_file_of_a_slow_run_keeps_up(tmp_path, mocker):
    mocker.patch.multiple("protocols.records.writing", _REFRESH_INTERVAL=0, _REFRESH_SHARE=1e9)
    seen = []

    def look(done, expected):
        if done:
            with h5py.File(tmp_path / "run.h5") as file:
                seen.append(len(file["traces/0/current"]))

    run_experiment(sweep(3), Resistor(), tmp_path / "run.h5", progress=look)
    assert seen == [1, 2, 3]


@pytest.mark.parametrize("links", [True, False])
def test_a_new_file_never_replaces_another(tmp_path, mocker, links):
    if not links:
        mocker.patch("os.link", side_effect=PermissionError)
    path = write_new(tmp_path / "deep/a.txt", "µ")

    with pytest.raises(InputError, match="already exists"):
        write_new(path, "other")
    with pytest.raises(InputError, match="cannot be written"):
        write_new(path / "below.txt", "other")

    assert [(each.name, each.read_bytes()) for each in path.parent.iterdir()] == [
        ("a.txt", b"\xc2\xb5")
    ]
    assert fresh_path(path).name == "a-2.txt"
