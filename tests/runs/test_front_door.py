import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import nanotwin
from nanotwin.cli import expand_wildcards, main
from nanotwin.cluster import open_mapper
from nanotwin.loading import load_experiment
from protocols.runner import run_experiment
from tests.runs.toy import ROOT, Resistor, sweep

SINE = 'protocol = "sine"\namplitude = "39000 µV"\nfrequency = "200 MHz"\nrepeats = 8\n'
SMALL_TWIN = 'kind = "twin"\n[network]\nlattice = 3\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sine.toml").write_text(SINE, encoding="utf-8")
    Path("twin.toml").write_text(SMALL_TWIN, encoding="utf-8")


@pytest.fixture
def unplugged(mocker):
    """Fail the test before a rig or a scheduler could be contacted."""

    def refuse(*arguments):
        pytest.fail("A connection was attempted.")

    mocker.patch.object(nanotwin.Rig, "__enter__", refuse)
    mocker.patch("nanotwin.api.open_mapper", lambda at: refuse() if at else open_mapper(None))


def python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.run([sys.executable, *arguments], capture_output=True, env=environment)


def test_help_loads_nothing_heavy():
    script = (
        "import sys, nanotwin.cli as c; c.main(['--help']); c.main(['run', '--help']);"
        "print({'numba', 'pyvisa', 'pandas', 'scipy', 'matplotlib', 'numpy'} & set(sys.modules))"
    )
    printed = python("-c", script).stdout.decode()
    assert "virtual-lab" in printed
    assert printed.split()[-1] == "set()"


def test_every_public_name_loads_and_no_submodule_can_replace_it():
    assert not {module.name for module in pkgutil.iter_modules(nanotwin.__path__)} & set(
        nanotwin.__all__
    )
    assert all(callable(getattr(nanotwin, name)) for name in nanotwin.__all__)


def test_every_command_has_help(capsys):
    from nanotwin.cli import _COMMANDS

    for name in _COMMANDS:
        assert main([name, "--help"]) == 0
        assert f"nanotwin {name}" in capsys.readouterr().out


@pytest.mark.parametrize("intruder", ["instruments.py", "protocols/__init__.py"])
def test_a_shadowing_file_is_named(intruder):
    Path(intruder).parent.mkdir(exist_ok=True)
    Path(intruder).touch()
    complaint = python("-c", "import nanotwin").stderr.decode()
    assert f"shadowed by {Path(intruder).resolve()}" in complaint


def test_a_folder_of_data_shadows_nothing():
    Path("calibration").mkdir()
    assert python("-c", "import nanotwin").returncode == 0


def test_a_console_that_is_not_utf8_still_gets_the_result():
    run_experiment(sweep(2, name="Ω 芯片 [red] \x1b[2J"), Resistor(), Path("é.h5"))
    shown = python("-m", "nanotwin", "show", "é.h5", PYTHONIOENCODING="ascii")
    assert shown.returncode == 0
    assert shown.stdout.startswith(rb"\u03a9 \u82af\u7247 [red] ?[2J: sine")
    assert b"u25" not in shown.stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_toml_from_any_editor_is_read(encoding):
    Path("saved.toml").write_bytes(
        SINE.replace("\n", "\r\n").replace(" =", "\xa0=").encode(encoding)
    )
    assert load_experiment("saved.toml").amplitude == 0.039


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run", "EXPERIMENT"),
        ("rn sine.toml", "run"),
        ("run sine.toml --wrkers 2", "--wrkers"),
        ("run sine.toml --workers two", "two"),
        ("run sine.toml --workers 0", "workers is 1 or more"),
        ("run missing.toml", "missing.toml does not exist"),
        ("run .", "cannot be read"),
        ("run twin.toml", "give it with --device"),
        ("run broken.toml", "line 2"),
        ("run sine.toml --device sine.toml", "This is an experiment"),
        ("run sine.toml --twin twin.toml", "Add --dry-run"),
        ("run sine.toml --device twin.toml --resume", "name it with --out"),
        ("run sine.toml --device twin.toml --out twin.toml", "nothing is overwritten"),
        ("run sine.toml --device twin.toml --out twin.toml/a.h5", "cannot be written"),
        ("run sine.toml --device rig.toml --scheduler tcp://127.0.0.1:0", "cannot be spread"),
        ("run sine.toml --device twin.toml --out .", "is a folder"),
        ("run old.h5", "nanotwin show"),
        ("show", "Name the run record"),
        ("show sine.toml", "not a run record"),
        ("show old.h5 --gamma 2", "applies to control sweeps"),
        ("show old.h5 --csv new.csv --report twin.toml", "already exists"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(line, words, capsys, unplugged):
    Path("broken.toml").write_text('protocol = "sine"\namplitude = 39 mV', encoding="utf-8")
    Path("rig.toml").write_bytes((ROOT / "examples/rig.toml").read_bytes())
    run_experiment(sweep(1), Resistor(), Path("old.h5"))
    before = {path: path.read_bytes() for path in Path().iterdir()}

    assert main(line.split()) == 2

    printed = capsys.readouterr()
    assert (printed.out, words in printed.err) == ("", True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failing_device_exits_with_1_and_tells_how_to_go_on(capsys, mocker):
    mocker.patch("nanotwin.devices.load_device", return_value=Resistor(fail_at=0))
    assert main(["run", "sine.toml", "--out", "a.h5"]) == 1
    assert capsys.readouterr().err.splitlines() == [
        "Error: The cable fell out.",
        'Finished points are kept. To go on, add: --out "a.h5" --resume',
    ]


def test_run_saves_a_record_and_a_plot_that_show_agrees_with(capsys):
    assert main(["run", "sine.toml", "--device", "twin.toml", "--json"]) == 0
    ran = json.loads(capsys.readouterr().out)
    record, plot = sorted(Path("runs").iterdir())

    assert main(["show", str(record), "--json"]) == 0

    assert json.loads(capsys.readouterr().out) == ran
    assert (ran["protocol"], ran["complete"], ran["summary"]) == ("sine", True, {})
    assert ran["points"][0]["frequency"] == 2e8
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_dry_run_reports_on_the_rig_without_connecting(capsys, unplugged):
    Path("slow.toml").write_text(SINE.replace("200 MHz", "10 Hz"), encoding="utf-8")
    rig = str(ROOT / "examples/rig.toml")

    code = main(["run", "slow.toml", "--device", rig, "--dry-run", "--twin", "twin.toml", "--json"])

    printed = capsys.readouterr()
    assert code == 0, printed.err
    summary = json.loads(printed.out)["summary"]
    assert summary["expected_duration"] >= 0.8
    assert {"signal_to_noise", "clipped"} <= summary.keys()


def test_examples_keeps_edited_files():
    Path("here").mkdir()
    Path("here/rig.toml").write_text("mine", encoding="utf-8")
    assert main(["examples", "here"]) == 0
    assert Path("here/rig.toml").read_text(encoding="utf-8") == "mine"
    assert Path("here/sine.toml").read_bytes() == (ROOT / "examples/sine.toml").read_bytes()


def test_show_compares_sweeps_relative_to_the_first(capsys):
    for seed, name in enumerate(("a.h5", "b.h5")):
        experiment = nanotwin.ControlSweep(frequency=2e7, configurations=8, control_range=0.01)
        nanotwin.run(experiment, nanotwin.Twin(seed=seed, network={"lattice": 3}), name)
    alone = nanotwin.open_run("a.h5").summary["radius"]

    assert main(["show", "a.h5", "b.h5", "--json", "--clipped", "--csv", "both.csv"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert main(["show", "a.h5", "--json", "--gamma", "0.5"]) == 0

    first, second = shown["points"]
    ratio = second["effective_volume"] / first["effective_volume"]
    assert [first["relative_volume"], second["relative_volume"]] == pytest.approx([1, ratio])
    assert first["clipped_volume"] < first["effective_volume"]
    assert json.loads(capsys.readouterr().out)["summary"]["radius"] == pytest.approx(alone / 2)
    assert len(Path("both.csv").read_text(encoding="utf-8").splitlines()) == 17


def test_wildcards_that_a_windows_shell_passes_on_are_expanded():
    Path("run [1]").mkdir()
    Path("run [1]", "a.h5").touch()
    typed = ["show", "*.toml", "run [1]/*.h5", "*.csv", "--json"]
    matched = ["sine.toml", "twin.toml", str(Path("run [1]", "a.h5"))]
    assert expand_wildcards(typed) == ["show", *matched, "*.csv", "--json"]
