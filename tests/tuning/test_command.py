"""`nanotwin tune` on real twins, and on the virtual lab."""

import json
from pathlib import Path

import pytest

import nanotwin
from instruments.virtual import VirtualLab
from nanotwin.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


def tune(capsys, *arguments):
    code = main(["tune", *map(str, arguments), "--json", "--no-plot"])
    out, err = capsys.readouterr()
    return (json.loads(out) if code == 0 else code), err


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def test_a_gate_from_the_twin_holds_in_a_dc_run_and_on_the_virtual_lab(tmp_path, capsys):
    twin = write(tmp_path / "twin.toml", 'kind = "twin"\nnetwork.lattice = 3')
    task, first = EXAMPLES / "tune_or.toml", tmp_path / "twin.h5"
    # Grounded controls are already halfway to an OR; a shorter search sometimes adds little.
    found, _ = tune(capsys, task, "--device", twin, "--out", first, "--evaluations", 500)

    assert found["score"] > found["untuned_score"] + 3 * found["score_error"]
    rows = []
    for row in found["truth_table"]:
        check = nanotwin.DC(bias=row["bias"], controls=row["controls"], repeats=64)
        rows += nanotwin.run(check, twin).points
    for true in rows[1:]:
        noise = true["current_error"] + rows[0]["current_error"]
        assert true["current"] - rows[0]["current"] > 5 * noise

    with VirtualLab(nanotwin.Twin(memory="carried", network={"lattice": 3})) as lab:
        lab.write_rig(rig := tmp_path / "rig.toml")
        options = ("--start", first, "--evaluations", 2, "--out", tmp_path / "chip.h5")
        refined, _ = tune(capsys, task, "--device", rig, *options)
        assert not any(lab.levels().values())
        assert lab.peak_voltage() <= 3 * found["threshold"]
    assert refined["reached"] is True


def test_a_drive_too_fast_for_the_amplifier_is_named_before_the_search(tmp_path, caplog):
    def stop(done, expected):
        raise KeyboardInterrupt

    with VirtualLab(nanotwin.Twin(memory="carried", network={"lattice": 3})) as lab:
        lab.write_rig(rig := tmp_path / "rig.toml")
        with pytest.raises(KeyboardInterrupt):
            nanotwin.tune(EXAMPLES / "tune_doubler.toml", rig, tmp_path / "x.h5", progress=stop)
        assert not lab.messages
    assert "too fast for the amplifier" in caplog.text


def test_a_start_level_on_a_control_that_is_not_tuned_is_named(caplog):
    search = nanotwin.Tune(
        task="or", electrodes=["U1", "U2"], start=[0.01, 0, 0.02, 0, 0, 0], evaluations=1
    )

    nanotwin.tune(search, nanotwin.Twin(network={"lattice": 3}, workers=1))

    (warning,) = caplog.messages
    assert "U3 is not tuned here, so it stays at 0 V although the start has 20 mV" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", 'add one such as task = "xor"'),
        ('task = "xorr"', "did you mean 'xor'"),
        ("task = 3", "known kinds: and, or"),
        ('task = "custom"', "made in Python"),
        ('task = {kind = "xor", frequency = "1 kHz"}', "unknown key 'frequency'"),
        ('task = {kind = "xor", second_input = "U7"}', "second_input"),
        ('task = {kind = "xor", input_levels = [0, 1]}', "has no unit"),
        ('task = {kind = "xor", input_levels = ["0 V", "0 V"]}', "two different voltages"),
        ('task = {kind = "doubler", amplitude = "0 V"}', "above zero"),
        ('task = "harmonics"', "needs a pattern"),
        ('task = {kind = "waveform", table = "none.csv"}', "none.csv cannot be read"),
        ('task = {kind = "waveform", levels = [1, 1]}', "a target that varies"),
        ('task = "xor"\nevaluations = 0', "evaluations"),
        ('task = "xor"\nrepeats = 1', "needs errors"),
        ('task = "xor"\ntemperature = ["1 K", "2 K"]', "one temperature"),
        ('task = "xor"\ncontrol_range = "-1 V"', "control_range"),
        ('task = "xor"\nstep = "0 V"', "step"),
        ('task = "xor"\nelectrodes = ["U1", "U4"]', "U4 is an input"),
        ('task = "xor"\nelectrodes = ["U1", "U1"]', "twice in electrodes"),
        ('task = "xor"\nelectrodes = ["U1"]', "at least 2"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, capsys, keys, words):
    task = write(tmp_path / "task.toml", f'protocol = "tune"\n{keys}')

    code, message = tune(capsys, task, "--out", tmp_path / "run.h5")

    assert code == 2
    assert words in message
    assert list(tmp_path.iterdir()) == [task]


def test_other_protocols_are_neither_tasks_nor_starts(tmp_path, capsys):
    twin = nanotwin.Twin(network={"lattice": 3})
    run = nanotwin.run(nanotwin.DC(bias=0.05, repeats=2), twin, tmp_path / "dc.h5").path

    assert "nanotwin run" in tune(capsys, EXAMPLES / "sine.toml")[1]
    assert "is a dc run" in tune(capsys, EXAMPLES / "tune_xor.toml", "--start", run)[1]


def test_a_misspelt_key_from_python_is_named():
    with pytest.raises(nanotwin.InputError, match="evaluations"):
        nanotwin.tune(EXAMPLES / "tune_or.toml", evaluatons=20)
