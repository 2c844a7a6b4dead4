"""Records written by earlier versions must open whole."""

import json

import h5py
import pytest

import nanotwin
from protocols.experiment import PROTOCOLS
from tests.fixtures.write_records import FOLDER, metrics

RECORDS = sorted(FOLDER.parent.glob("format_*/*.h5"))


def test_every_built_in_protocol_has_a_record():
    entries = PROTOCOLS.entries().items()
    built_in = {name for name, each in entries if each.__module__.startswith("protocols.")}
    assert {path.stem for path in RECORDS} >= built_in


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_record_gives_its_traces_and_metrics(path):
    expected = json.loads(path.with_name("expected.json").read_text(encoding="utf-8"))[path.name]

    result = nanotwin.open_run(path)

    assert (result.complete, len(result.traces)) == (True, expected["traces"])
    with h5py.File(path) as file:
        for group in file["traces"].values():
            for index, mean in zip(group["point"], group[result.traces[0].quantity], strict=True):
                assert result.traces[index].response == pytest.approx(mean, rel=1e-9, abs=1e-27)
    found = metrics(result)
    assert found.keys() == expected["metrics"].keys() != set()
    for key, (value, error) in expected["metrics"].items():
        # A better analysis may move a value, but not by its whole error.
        assert found[key][0] == pytest.approx(value, rel=1e-9, abs=error / 2)
    assert len(result.to_dataframe()) == len(result.points)


def test_an_imported_record_keeps_the_columns_of_its_file():
    raw = nanotwin.open_run(FOLDER.with_name("format_1") / "imported.h5").record.raw
    currents = next(array.values for array in raw.values() if array.unit == "A")
    assert currents == pytest.approx([-21.5e-12, 22.25e-12], rel=1e-12, abs=0)
