"""Each protocol, through PyVISA sockets and the rig's drivers, against the twin played directly."""

import numpy as np
import pytest

from instruments.chain import SignalChain
from instruments.virtual import VirtualLab
from protocols.errors import LimitError
from protocols.experiments.control_sweep import ControlSweep
from protocols.experiments.cutoff import Cutoff
from protocols.experiments.dc import DC
from protocols.experiments.paired_pulse import PairedPulse
from protocols.experiments.sine import Sine
from protocols.experiments.waveform import Waveform
from protocols.runner import run_experiment
from tests.virtual.clients import rig_on, small_twin

CONTROLS = (0.03, -0.02, 0.0, 0.01, 0.0, -0.04)
# Errors from 12 repeats have heavy tails: this is about 1 in 5000 for each value.
SIGMAS = 5.5
REPEATS = 12


def both(experiment, through_chain=False, **rack):
    """Return the rows from the rig and from the twin, which may sit behind the ideal amplifier."""
    with VirtualLab(small_twin("carried"), **rack) as lab:
        rig = rig_on(lab)
        measured = run_experiment(experiment, rig, None)
        assert not any(lab.levels().values())
    twin = small_twin("carried", seed=2)
    experiment = experiment.replace(repeats=8 * experiment.repeats)
    if through_chain:
        twin = SignalChain(twin, rig.description.signal_chain().noiseless())
    return measured.analysis.points, run_experiment(experiment, twin, None).analysis.points


def assert_agree(rows, key, *, within, entries=slice(None), error_key=None):
    """Require agreement, and errors small enough to show a fault of `within` times the peak."""
    error_key = error_key or f"{key}_error"
    measured, direct, *errors = (
        np.array([np.atleast_1d(row[name])[entries] for row in side])
        for name in (key, error_key)
        for side in rows
    )
    error = np.hypot(*errors)
    assert np.all(np.abs(measured - direct) <= SIGMAS * error), (measured - direct) / error
    assert np.median(error) < within * np.abs(direct).max()


@pytest.mark.parametrize(("frequency", "through_chain"), [(1, False), (37, False), (1e3, True)])
def test_sine(frequency, through_chain):
    keys = {"controls": CONTROLS, "periods": 4, "repeats": REPEATS}
    rows = both(Sine(amplitude=0.08, frequency=frequency, **keys), through_chain)
    assert_agree(rows, "amplitudes", within=0.01, error_key="amplitude_errors")
    assert_agree(rows, "thd", within=0.1)
    measured, direct = (side[0] for side in rows)
    error = np.hypot(measured["phase_errors"][0], direct["phase_errors"][0])
    assert abs(measured["phases"][0] - direct["phases"][0]) < SIGMAS * error < 0.05


@pytest.mark.parametrize("rack", [{}, {"controls": "qdac2", "thermometer": "336"}])
def test_dc_at_two_temperatures(rack):
    keys = {"controls": CONTROLS, "temperature": (4.2, 77.0), "repeats": REPEATS}
    rows = both(DC(bias=(-0.08, 0.0, 0.03, 0.4), hold=0.2, **keys), **rack)
    assert_agree(rows, "current", within=0.01)
    assert [row["temperature"] for row in rows[0]] == [4.2] * 4 + [77.0] * 4


def test_paired_pulse():
    keys = {"width": 2e-3, "wait": (1e-3, 8e-3), "blanking": 1e-4, "repeats": REPEATS}
    rows = both(PairedPulse(amplitude=0.08, **keys))
    assert_agree(rows, "first_charge", within=0.03)
    assert_agree(rows, "second_charge", within=0.03)
    assert all(abs(row["output_ppr"]) < SIGMAS * row["output_ppr_error"] for row in rows[0])


def test_control_sweep():
    keys = {"configurations": 3, "control_range": 0.06, "periods": 1, "repeats": REPEATS}
    rows = both(ControlSweep(amplitude=0.08, frequency=20, **keys))
    assert [row["controls"] for row in rows[0]] == [row["controls"] for row in rows[1]]
    assert_agree(rows, "amplitudes", within=0.01, error_key="amplitude_errors", entries=slice(3))
    assert_agree(rows, "mean_current", within=0.1)


@pytest.mark.parametrize(
    "keys", [{"interpolation": "hold"}, {}, {"periodic": True, "periods": 2}], ids=str
)
def test_waveform(keys):
    table = {"times": (0, 0.01, 0.02, 0.03, 0.04), "voltages": (0, 0.1, 0.04, -0.08, 0)}
    experiment = Waveform(samples=20, repeats=REPEATS, **table, **keys)
    assert_agree(both(experiment, through_chain=True), "current", within=0.03)


def test_cutoff_is_refused_before_any_message():
    with VirtualLab(small_twin("carried")) as lab:
        with pytest.raises(LimitError):
            run_experiment(Cutoff(amplitude=0.08), rig_on(lab), None)
        assert lab.messages == []
