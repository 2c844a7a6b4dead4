import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nanotwin.cli import main
from tests.importing import layouts

DRIVE = np.sin(np.arange(300) / 7)


@pytest.fixture
def nanotwin(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    layouts.save(tmp_path / "a.csv", layouts.rigol_indexed(DRIVE, DRIVE + 0.1 * DRIVE**2))

    def run(*arguments):
        return main(list(arguments)), *capsys.readouterr()

    return run


def test_a_preview_gives_every_value_and_needs_no_roles(nanotwin):
    status, printed, _ = nanotwin("import", "a.csv", "--preview", "--json")

    preview = json.loads(printed)
    time, first, _ = preview["columns"]
    assert (status, preview["format"]) == (0, "rigol")
    assert [time["name"], time["unit"], first["name"], first["unit"]] == ["time", "s", "CH1", "V"]
    assert_allclose(time["values"], layouts.times(DRIVE), atol=1e-15)
    assert_allclose(first["values"], DRIVE, rtol=1e-9)
    assert "300 rows (lines 3 to 302)" in nanotwin("import", "a.csv", "--preview")[1]


def test_an_import_is_shown_like_any_run_and_never_overwritten(nanotwin, tmp_path):
    command = ["import", "a.csv", "--out", "a.h5", "--drive", "CH1", "--output", "CH2"]
    command += ["--gain", "-1e9 V/A", "--controls", "-5 mV,0,0,0,0,0"]

    assert nanotwin(*command)[0] == 0
    stored = (tmp_path / "a.h5").read_bytes()
    point = json.loads(nanotwin("show", "a.h5", "--json")[1])["points"][0]

    assert_allclose([point["thd"], abs(point["phases"][0])], [0.05, np.pi], rtol=1e-6)
    assert nanotwin(*command)[0] == 2
    assert (tmp_path / "a.h5").read_bytes() == stored


@pytest.mark.parametrize(
    ("arguments", "word"),
    [(["a.csv"], "--preview"), (["a.csv", "--out", "a.h5"], "gain"), (["--preview"], "files")],
)
def test_a_refusal_exits_with_2_and_writes_nothing(nanotwin, tmp_path, arguments, word):
    status, printed, message = nanotwin("import", *arguments)

    assert (status, printed) == (2, "")
    assert word in message
    assert not (tmp_path / "a.h5").exists()
