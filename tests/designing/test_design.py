import json
import re

import pytest

import nanotwin
from nanotwin.cli import main
from twin.field import oxide_capacitance


def measured(twin, **pulse_keys):
    """Return the cutoff and the memory of a twin, on noise that its design never saw."""
    twin = nanotwin.Twin(twin.description, seed=99, workers=1)
    cutoff = nanotwin.run(nanotwin.Cutoff(precision=0.02), twin).summary["cutoff_frequency"]
    return cutoff, nanotwin.run(nanotwin.PairedPulse(precision=0.03, **pulse_keys), twin).summary


def test_command_writes_a_twin_that_keeps_its_promise(tmp_path, capsys):
    out = tmp_path / "my twin é.toml"
    needs = ["--frequency", "26 MHz", "--memory", "persistent", "--memory-time", "1 ms"]
    needs += ["--disordered"]

    assert main(["design", *needs, "--out", str(out), "--json", "--workers", "1"]) == 0

    printed = json.loads(capsys.readouterr().out)
    twin = nanotwin.load_device(out)
    cutoff, memory = measured(twin)
    network = twin.description.network
    assert printed["meets_needs"] and printed["retained_ppr"] < -0.1
    assert 1 / 1.3 < cutoff / 26e6 < 1.3
    assert memory["verdict"] == "persistent"
    assert network.lattice == printed["lattice"] > printed["screening_length"]
    assert network.disorder.contrast > 1
    assert len({layout["cutoff_frequency"] for layout in printed["other_layouts"]}) == 5
    from_oxide = oxide_capacitance(10e-9, 1e-9, 2.6, printed["oxide_thickness"])
    assert from_oxide == pytest.approx(network.substrate_capacitance[0], rel=1e-4, abs=0)


def test_fading_design_follows_the_resistance():
    proposal = nanotwin.design("400 kHz", "fading", resistance="2.5 GOhm", workers=1)

    cutoff, memory = measured(proposal.twin, width="10.24 us")

    assert proposal.meets_needs
    assert proposal.twin.description.network.disorder is None
    assert 1 / 1.3 < cutoff / 400e3 < 1.3
    assert abs(memory["plateau"]) < 0.05


def test_impossible_needs_give_the_nearest_design_and_a_remedy_that_works(tmp_path, capsys):
    out = tmp_path / "twin.toml"
    needs = ["--frequency", "1 GHz", "--memory", "persistent", "--uniform", "--workers", "1"]

    assert main(["design", *needs, "--out", str(out)]) == 1

    printed = capsys.readouterr().out
    assert "No design meets" in printed and "The nearest design" in printed
    assert "go slower" in printed and "no gain in V_eff" in " ".join(printed.split())
    assert not out.exists()
    resistance = re.search(r"resistance of (\S+ \w+)", printed)[1]
    retry = nanotwin.design("1 GHz", "persistent", resistance=resistance, uniform=True, workers=1)
    assert retry.meets_needs


def test_a_network_cannot_be_both_uniform_and_disordered():
    with pytest.raises(nanotwin.InputError, match="exclude each other"):
        nanotwin.design("26 MHz", "fading", uniform=True, disordered=True)


def test_an_existing_file_is_refused_before_any_simulation(tmp_path, mocker):
    out = tmp_path / "twin.toml"
    out.write_text("mine", encoding="utf-8")
    search = mocker.patch("nanotwin.designing.find_best")

    with pytest.raises(nanotwin.InputError, match="already exists"):
        nanotwin.design("26 MHz", "fading", out=out)

    assert out.read_text(encoding="utf-8") == "mine"
    search.assert_not_called()


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--frequency", "26", "no unit"),
        ("--frequency", "26 mV", "cannot be converted"),
        ("--frequency", "0 Hz", "greater than 0"),
        ("--memory", "volatile", "fading"),
        ("--memory-time", "1,5 ns", "comma"),
        ("--memory-time", "24 h", "1 ps to 102.4 s"),
        ("--resistance", "25 kOhm", "h/e^2"),
        ("--temperature", "77 K", "5 K or less"),
        ("--workers", "0", "workers"),
    ],
)
def test_bad_input_is_explained(option, value, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = {"--frequency": "26 MHz", "--memory": "persistent", option: value}

    assert main(["design", *(word for pair in options.items() for word in pair)]) == 2

    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
