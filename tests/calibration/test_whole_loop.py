"""Measure a hidden twin through the virtual lab, calibrate, and predict what the fit never saw."""

import numpy as np

import nanotwin
from instruments.virtual import VirtualLab
from tests.calibration.chips import CONTROLS, TRUTH, assert_recovered, chip

OTHER_CONTROLS = (-0.03, 0.045, -0.01, -0.05, 0.025, -0.04)


def test_a_twin_calibrated_on_curves_predicts_a_sine_at_other_controls(tmp_path):
    rig, curves, sine = (tmp_path / name for name in ("rig.toml", "curves.h5", "sine.h5"))
    sweep = nanotwin.DC(bias=np.linspace(-0.15, 0.15, 8), controls=[(0,) * 6, CONTROLS], repeats=8)
    unseen = nanotwin.Sine(amplitude=0.1, frequency=37, controls=OTHER_CONTROLS, repeats=8)
    with VirtualLab(chip(seed=7, memory="carried")) as lab:
        lab.write_rig(rig)
        nanotwin.run(sweep, rig, curves)
        nanotwin.run(unseen, rig, sine)
    start = nanotwin.Twin(network={"lattice": 3})

    result = nanotwin.calibrate(curves, start, tmp_path / "fitted.toml", budget=5.0, workers=1)

    assert result.fits
    for name, truth in TRUTH.items():
        assert_recovered(result.parameters[name], truth, 0.15)
    # The tolerance stands for the errors of the fitted parameters.
    options = {"tolerance": 0.05, "budget": 1.0, "workers": 1}
    predicted = nanotwin.compare(sine, tmp_path / "fitted.toml", **options)
    assert predicted.fits
    first = next(row for row in predicted.metrics if row["metric"] == "amplitude 1")
    assert abs(first["twin"] / first["measured"] - 1) < 0.1
    assert not nanotwin.compare(sine, start, **options).fits
