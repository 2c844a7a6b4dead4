"""The verdict rule, and the studies at their smallest."""

import json
import math

import numpy as np
import pytest
from pytest import approx

import nanotwin
from nanotwin.cli import main
from nanotwin.studies import STUDIES
from protocols.trace import Estimate
from twin.studies.claims import Claim, power_law, ratio, smallest

TINY = {
    "configurations": 8,
    "realisations": 2,
    "largest_lattice": 7,
    "precision": 0.2,
    "sweep_precision": 0.3,
    "budget": 0.01,
    "sweep_budget": 0.01,
    "field_resolution": 6,
}


@pytest.mark.parametrize(
    ("value", "error", "verdict"),
    [
        (1.5, 0.2, "agrees"),
        (1.5, 0.3, "undecided"),
        (2.5, 0.3, "undecided"),
        (2.5, 0.2, "differs"),
        (0.9, 0.0, "differs"),
        (math.nan, 0.1, "undecided"),
        (1.5, math.nan, "undecided"),
    ],
)
def test_a_verdict_counts_two_standard_errors(value, error, verdict):
    assert Claim("x", "1.5", Estimate(value, error), 1, 2).verdict == verdict


def test_a_power_law_is_recovered_with_an_honest_error():
    random, sizes = np.random.default_rng(0), (3, 5, 9, 15)

    def noisy_fit():
        exact = {size: 4e9 * size**-2.3 for size in sizes}
        return power_law(
            {n: Estimate(f * random.normal(1, 0.02), f * 0.02) for n, f in exact.items()}
        )

    fits = np.array([noisy_fit() for _ in range(400)])
    for (values, errors), truth in zip(fits.transpose(1, 2, 0), (-2.3, 4e9), strict=True):
        assert values.mean() == approx(truth, abs=4 * errors.mean() / 20)
        assert values.std() / errors.mean() == approx(1, abs=4 / np.sqrt(800))


def test_relative_errors_of_a_ratio_add_in_quadrature():
    assert ratio(Estimate(10, 0.3), Estimate(-5, 0.2)) == approx((-2, 0.1))


def test_all_studies_run_and_noise_leaves_the_volumes_undecided(tmp_path, monkeypatch):
    monkeypatch.setenv("NANOTWIN_CACHE_DIR", str(tmp_path / "cache"))
    result = nanotwin.reproduce(quick=True, out=tmp_path / "all", workers=1, **TINY)
    assert {claim["study"] for claim in result.claims} == {each.TITLE for each in STUDIES.values()}
    verdicts = {claim["quantity"]: claim["verdict"] for claim in result.claims}
    assert verdicts["Largest miss of the 21 thresholds"] == "agrees"
    assert verdicts["Two-sphere C_ij"] == "differs"
    assert verdicts["Lowest phase, screened"] == "agrees"
    assert verdicts["Current over ohmic at 10 mV and 1 K"] == "agrees"
    noisy = [claim for claim in result.claims if "noise alone" in claim["doubt"]]
    assert noisy
    assert {claim["verdict"] for claim in noisy} == {"undecided"}
    assert verdicts["Decay length of the input's coupling, L = 15, screened"] == "depends"
    assert "not tested" not in {rule["verdict"] for rule in result.to_dict()["rules"]}
    report = result.report.read_text(encoding="utf-8")
    assert report.count("<img") >= 16
    assert report.index("Rule 1.") < report.index("Rule 3.") < report.index("Two-sphere")
    printed = [row[0] for table in result.text_tables() for row in table.rows]
    assert all(claim["quantity"] in printed for claim in result.claims)


def test_the_command_leads_with_the_rules_and_keeps_its_json_keys(tmp_path, capsys):
    sizes = ["--configurations", "8", "--sweep-precision", "0.3", "--sweep-budget", "0.01"]
    command = ["reproduce", "8", *sizes, "--precision", "0.2", "--out", str(tmp_path / "out")]

    assert main([*command, "--workers", "1"]) == 0
    first, _, third, *_ = capsys.readouterr().out.splitlines()
    assert main([*command, "--resume", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)

    assert first.startswith("Rule 1.") and printed["rules"][0]["verdict"] in first
    assert "not tested" in third
    released = {"study", "quantity", "paper", "low", "high", "unit", "doubt", "value", "error"}
    assert all(claim.keys() >= released | {"verdict"} for claim in printed["claims"])
    assert printed.keys() >= {"claims", "sizes", "report"}
    assert len(printed["tables"][0]["rows"]) == 8


def test_a_stopped_disorder_study_holds_whole_networks(tmp_path):
    def stop_at_the_third_network(done, expected):
        if any(tmp_path.glob("*disorder2*")):
            raise KeyboardInterrupt

    options = TINY | {"quick": True, "workers": 1, "out": tmp_path, "realisations": 3}
    with pytest.raises(KeyboardInterrupt):
        nanotwin.reproduce("disorder", progress=stop_at_the_third_network, **options)

    sweeps = [nanotwin.open_run(path).record for path in tmp_path.glob("*sweep*disorder[01].h5")]
    assert [record.complete for record in sweeps] == [True] * 4


def test_an_interrupted_study_resumes_to_the_same_claims(tmp_path):
    def interrupt(done, expected):
        if done == 20:
            raise KeyboardInterrupt

    options = {"quick": True, "workers": 1, **TINY}
    whole = nanotwin.reproduce("temperature", out=tmp_path / "whole", **options)
    with pytest.raises(KeyboardInterrupt):
        nanotwin.reproduce("7", out=tmp_path / "broken", progress=interrupt, **options)
    with pytest.raises(nanotwin.InputError, match="--resume"):
        nanotwin.reproduce("7", out=tmp_path / "broken", **options)
    resumed = nanotwin.reproduce("7", out=tmp_path / "broken", resume=True, **options)
    assert json.dumps(resumed.claims) == json.dumps(whole.claims)


def test_the_full_size_states_its_cost_without_starting(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "--estimate", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["points"] > (21 + 64) * 1000
    assert "core-hours" in printed.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["memry"], ["--configurations", "0"], ["--resume"]])
def test_bad_arguments_are_refused(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", *arguments]) == 2
    assert not list(tmp_path.iterdir())


def test_the_least_of_many_equal_values_rarely_differs_from_them():
    draws = np.random.default_rng(1).normal(1, 0.1, (1000, 32))
    least = (smallest(Estimate(value, 0.1) for value in row) for row in draws)
    differing = sum(Claim("", "", each, low=1).verdict == "differs" for each in least)
    # Taken at its own error, the least would differ half of the time.
    assert differing < 100
    assert smallest([Estimate(0, 0.1), Estimate(5, 0.1)]) == approx((0, 0.1))
