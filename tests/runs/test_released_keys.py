"""JSON keys that version 0.1 printed, though they hold nothing new."""

import json

from nanotwin import DC
from nanotwin.cli import main

ONE_SOURCE = """
kind = "rig"
limits = { voltage = "0.1 V", slew_rate = "1 V/s" }
sources.bias = { model = "GS200", resource = "TCPIP::127.0.0.1::1::SOCKET" }
amplifier = { gain = "1e9 V/A", bandwidth = "1 kHz", saturation = "10 V" }
multimeter = { model = "34465A", resource = "TCPIP::127.0.0.1::2::SOCKET" }
wiring = { U0 = { source = "bias" }, U7 = "amplifier" }
"""


def test_the_errors_of_activation_energies_have_their_unit():
    assert DC(bias=0.1).tabulate([]).units["activation_energy_errors"] == "J"


def test_a_rig_describes_limits_for_all_inputs_of_the_paper_s_chip(tmp_path, capsys):
    (tmp_path / "rig.toml").write_text(ONE_SOURCE)

    assert main(["describe", str(tmp_path / "rig.toml"), "--json"]) == 0

    limits = json.loads(capsys.readouterr().out)["settings"]["limits"]
    assert [limits[f"U{number}"] for number in range(7)] == [None] * 7
