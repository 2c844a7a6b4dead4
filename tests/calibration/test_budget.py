"""A budget bounds all the work, what it leaves out is said, and the work can be stopped."""

import logging
import threading
from pathlib import Path

import numpy as np
import pytest

import nanotwin
from calibration.threads import thread_mapper
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from tests.calibration.chips import CAPACITANCES, assert_recovered, chip, curves

DATA = Path(__file__).parent / "data"


@pytest.fixture
def simulated(monkeypatch):
    """The cost of every trace that a twin gives, counted apart from the fit's own account."""
    costs, acquire = [], nanotwin.Twin.acquire_within

    def counted(twin, stimulus, budget):
        trace = acquire(twin, stimulus, budget)
        costs.append(trace.cost)
        return trace

    monkeypatch.setattr(nanotwin.Twin, "acquire_within", counted)
    return costs


def test_an_insulating_gate_is_fitted_to_the_values_that_made_the_data(tmp_path, caplog):
    start, out = nanotwin.load_device(DATA / "gated_island.toml"), tmp_path / "fitted.toml"

    with caplog.at_level(logging.WARNING):
        result = nanotwin.calibrate(DATA / "gated_island.csv", start, out, budget=2, workers=1)

    assert result.fits
    assert_recovered(result.parameters["junction_capacitance"], 10e-18 / 3, 0.01)
    fitted = nanotwin.load_device(out).network
    assert fitted.capacitance == pytest.approx(start.network.capacitance, rel=0.01, abs=0)
    assert fitted.resistance == pytest.approx(start.network.resistance, rel=0.05)
    assert fitted.substrate_capacitance == pytest.approx([0.2e-18], rel=0, abs=0.15e-18)
    # The least fit costs more than this budget, and that was said before it began.
    announced = float(caplog.messages[0].removeprefix("This will cost about ").split()[0])
    assert 2 < result.cost < 1.3 * announced


def test_a_thousand_points_are_all_fitted_within_the_budget(simulated, caplog):
    start = nanotwin.Twin(network={"lattice": 2})

    result = nanotwin.calibrate(DATA / "lattice.csv", start, fix=CAPACITANCES, budget=6, workers=1)

    (usage,) = result.points_used
    assert usage["available"] == usage["used"] == 1000
    assert sum(simulated) < result.cost < 1.2 * 6
    assert not caplog.messages
    assert "--per-element" in result.warnings[0]
    assert f"The verdict rests on {usage['judged']} of the 1,000 points" in " ".join(
        result.warnings
    )


def test_a_comparison_that_cannot_pay_for_every_point_says_how_many_it_used(simulated):
    start = nanotwin.Twin(network={"lattice": 5})

    compared = nanotwin.compare(DATA / "lattice.csv", start, budget=1, workers=1)

    numbers = np.array([point["point"] for point in compared.points])
    assert sum(simulated) < compared.cost < 1.2
    assert f"rests on {len(numbers)} of the 1,000 points of lattice.csv" in compared.warnings[1]
    assert np.diff([0, *numbers, 1001]).max() < 4 * 1000 / len(numbers)


def test_work_far_beyond_the_budget_is_refused_with_its_cost(simulated):
    measured = nanotwin.run(nanotwin.Sine(amplitude=0.09, frequency=17, repeats=2), chip())
    simulated.clear()

    with pytest.raises(nanotwin.InputError, match=r"costs about .*s of one core"):
        nanotwin.calibrate(measured, chip(lattice=40), budget=5)

    assert sum(simulated) < 0.5


def test_the_result_does_not_depend_on_the_threads():
    measured = curves(chip(), bias=[-0.1, 0.1])

    first, second = (
        nanotwin.calibrate(measured, chip(), fix=CAPACITANCES, budget=0.3, workers=workers)
        for workers in (1, 3)
    )

    assert first.to_dict() == second.to_dict()


def test_an_interruption_ends_the_trials_that_are_under_way():
    endless = Stimulus.on_input(Sinusoid(0.1, 1e8), [0, 1e-8], cycles=10**12, repeats=2)
    started, ended = threading.Event(), []

    def trial(is_endless):
        if not is_endless:
            return started.wait()
        try:
            started.set()
            return chip().acquire(endless)
        finally:
            ended.append(True)

    def interrupted():
        with thread_mapper(2) as mapper:
            for _ in mapper(trial, [False, True]):
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert ended
