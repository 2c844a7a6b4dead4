"""What the first release stored opens whole, and its killed runs are finished."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import nanotwin
from instruments.virtual import VirtualLab
from protocols.records import hdf5

RELEASED = Path(__file__).parents[1] / "fixtures" / "released_0_1"
PROTOCOLS = ["dc", "sine", "control_sweep", "paired_pulse", "tune"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def lab():
    with VirtualLab(nanotwin.Twin(memory="carried", network={"lattice": 3})) as served:
        yield served


def move_to(lab, record):
    """Give the rig file and a record the ports that the lab has today, and change nothing else."""
    with h5py.File(record, "r+") as file:
        stored = hdf5._read_json(file, "device")
        text, settings = Path("rig.toml").read_text(encoding="utf-8"), lab.rig_values()
        tables = [(stored["sources"][name], now) for name, now in settings["sources"].items()]
        names = ("generator", "amplifier", "scope", "multimeter", "thermometer")
        for table, now in [*tables, *((stored[name], settings[name]) for name in names)]:
            text = text.replace(table["resource"], now["resource"].replace("::", ":moved:"))
            table["resource"] = now["resource"]
        del file["device"]
        hdf5._write_json(file, "device", stored)
    Path("rig.toml").write_text(text.replace(":moved:", "::"), encoding="utf-8")


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.h5")), ids=lambda path: path.stem)
def test_a_released_record_opens_whole(path):
    result = nanotwin.open_run(path)

    assert result.complete == ("killed" not in path.stem)
    assert result.record.simulated == (not path.stem.startswith("lab"))
    assert not any("cannot be analysed" in warning for warning in result.warnings)
    with h5py.File(path) as file:
        assert len(result.traces) == (file.attrs["points"] if result.complete else 2)
        for group in file["traces"].values():
            for index, current in zip(group["point"], group["current"], strict=True):
                assert result.traces[index].current == pytest.approx(current, rel=1e-9, abs=1e-27)
    assert len(result.to_dataframe()) == len(result.points)


def assert_finished(result, before, whole):
    assert (result.complete, len(result.traces)) == (True, len(whole.traces))
    for kept, trace in zip(before.traces, result.traces, strict=False):
        assert np.array_equal(kept.current, trace.current)
    assert not Path(f"{result.path}.journal").exists()
    assert len(nanotwin.open_run(result.path).traces) == len(whole.traces)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.pinned_seed
def test_a_killed_run_of_the_twin_is_finished(folder, protocol):
    killed = f"twin_{protocol}_killed.h5"
    before = nanotwin.open_run(killed)

    result = nanotwin.run(f"{protocol}.toml", "twin.toml", killed, resume=True)

    assert_finished(result, before, nanotwin.open_run(f"twin_{protocol}.h5"))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.pinned_seed
def test_a_killed_run_of_the_rig_is_finished_at_zero(folder, lab, protocol):
    killed = f"lab_{protocol}_killed.h5"
    move_to(lab, killed)
    before = nanotwin.open_run(killed)

    result = nanotwin.run(f"{protocol}.toml", "rig.toml", killed, resume=True)

    assert_finished(result, before, nanotwin.open_run(f"lab_{protocol}.h5"))
    assert (result.record.zero_confirmed, any(lab.levels().values())) == (True, False)


def test_resuming_a_complete_released_run_ramps_down_what_it_left_live(folder, lab):
    move_to(lab, "lab_dc.h5")
    lab.send("U1", ":SOUR:RANG 1;:SOUR:LEV 0.44;:OUTP 1")
    assert lab.levels()["U1"] == 0.44

    nanotwin.run("dc.toml", "rig.toml", "lab_dc.h5", resume=True)

    assert not any(lab.levels().values())
    assert nanotwin.open_run("lab_dc.h5").record.zero_confirmed


def test_a_released_dry_run_is_taken_up(folder):
    options = {"resume": True, "dry_run": True, "twin": "twin.toml"}
    assert nanotwin.run("dc.toml", "rig.toml", "dry_run_dc.h5", **options).complete


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("examples/*.toml")), ids=lambda path: path.stem
)
def test_a_released_file_loads(path):
    if path.stem.startswith(("twin", "rig")):
        assert nanotwin.load_device(path).capabilities.names == tuple(f"U{n}" for n in range(8))
    else:
        assert f'protocol = "{nanotwin.load_experiment(path).protocol}"' in path.read_text("utf-8")


def test_the_released_names_are_still_offered():
    names = (
        "DC ControlSweep Cutoff Device DeviceError InputError PairedPulse Result Rig Sine Stimulus "
        "Trace Tune Twin Waveform calibrate compare design import_data load_device load_experiment "
        "open_run reproduce run tune"
    )
    assert set(names.split()) <= set(nanotwin.__all__)
    assert all(getattr(nanotwin, name) is not None for name in nanotwin.__all__)
    assert replace(nanotwin.Capabilities(), voltage_limits=(1.0,) * 8).voltage_limits == (1.0,) * 8


def test_renamed_things_keep_their_released_names():
    from nanotwin.calibrated import Calibrated, CalibrationResult
    from nanotwin.compared import Compared, ComparisonResult
    from protocols.experiments.dc import direct_current
    from protocols.stimulus import CONTROLS, ELECTRODES, INPUT, OUTPUT
    from protocols.tables import read_table

    assert (Calibrated, Compared) == (CalibrationResult, ComparisonResult)
    assert (direct_current, read_table) == (nanotwin.mean_response, nanotwin.read_table)
    assert [ELECTRODES[place] for place in (INPUT, *CONTROLS, OUTPUT)] == [
        f"U{n}" for n in range(8)
    ]
