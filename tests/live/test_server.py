"""The live page follows a run, only shows it, and cannot reach it."""

import base64
import http.client
import json
import os
import signal
import subprocess
from urllib.parse import urlsplit

import numpy as np
import pytest

import nanotwin
from nanotwin.cli import main
from nanotwin.live import view
from protocols.records import following
from tests.live.runs import stepped, sweep
from tests.runs.toy import CONDUCTANCE, Resistor


def ask(address, route, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=120)
    try:
        connection.request(method, route, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()
    finally:
        connection.close()


def fetched(address, route):
    return json.loads(ask(address, route)[1])


def unpacked(array):
    shape = [int(size) for size in array["shape"].split(",")]
    return np.frombuffer(base64.b64decode(array["bdata"])).reshape(shape)


def test_the_page_follows_a_run_and_reads_each_point_once(tmp_path, mocker):
    mocker.patch.object(view, "_REST", 0.0)
    mocker.patch("protocols.records.writing._REFRESH_INTERVAL", 1e6)
    whole_reads = mocker.spy(following, "read_record")
    out = tmp_path / "map.h5"
    with stepped(sweep(), out, warning="The cable hums.") as measure_to:
        measure_to(7)
        with nanotwin.watch(out) as page:
            early = fetched(page.address, "/status")
            measure_to(12)
            later, charts = (fetched(page.address, route) for route in ("/status", "/charts"))
            again = fetched(page.address, f"/charts?have={charts['version']}")

    assert (early["state"], dict(early["facts"])["Points"]) == ("running", "7 of 20")
    assert dict(later["facts"])["Time left"].startswith("about ")
    assert (dict(later["voltages"])["U1"], dict(later["voltages"])["U0"]) == ("200 mV", "-25 mV")
    assert (charts["warnings"], again, whole_reads.call_count) == (["The cable hums."], {}, 1)
    (heatmap,) = charts["figures"][0]["data"]
    picoamperes = unpacked(heatmap["z"])
    assert np.isfinite(picoamperes).sum() == 12
    expected = CONDUCTANCE * unpacked(heatmap["y"]) * 1e9
    assert picoamperes[:, 0] == pytest.approx(expected, abs=2)


def test_a_folder_shows_its_newest_run_and_how_it_ended(tmp_path):
    with nanotwin.watch(tmp_path) as page:
        assert fetched(page.address, "/status")["state"] == "waiting"
        for name in ("first", "second"):
            nanotwin.run(sweep(name=name), Resistor(), tmp_path / f"{name}.h5")
            status = fetched(page.address, "/status")
            assert (status["title"].split(":")[0], status["state"]) == (name, "complete")
    assert status["voltages"] == [["All electrodes", "confirmed at 0 V"]]


def test_the_page_is_read_only_on_loopback_and_refuses_other_host_names(tmp_path):
    with nanotwin.watch(tmp_path) as page:
        port = urlsplit(page.address).port
        assert page._server.socket.getsockname() == ("127.0.0.1", port)
        for host, code in [
            (f"localhost:{port}", 200),
            (f"example.org:{port}", 403),
            (f"localhost.example.org:{port}", 403),
            ("", 403),
        ]:
            assert [ask(page.address, route, Host=host)[0] for route in ("/", "/status")] == [
                code
            ] * 2
        assert ask(page.address, "/status", "POST")[0] == 405
        assert ask(page.address, "/../server.py")[0] == 404
        assert main(["watch", str(tmp_path), "--port", str(port)]) == 2
    assert not list(tmp_path.iterdir())


def test_watching_what_is_no_record_is_refused(tmp_path):
    (tmp_path / "notes.h5").write_text("no record")
    assert [main(["watch", str(tmp_path / name)]) for name in ("notes.h5", "none.h5")] == [2, 2]


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_run_outlives_its_page(tmp_path, mocker, blow):
    started = mocker.spy(subprocess, "Popen")
    with nanotwin.live_page(tmp_path / "map.h5") as address:
        assert ask(address, "/")[0] == 200
        server = started.spy_return
        os.kill(server.pid, blow)
        assert nanotwin.run(sweep(), Resistor(), tmp_path / "map.h5").complete
    if blow == signal.SIGSTOP:
        os.kill(server.pid, signal.SIGCONT)
    # Once it can, the page's process ends by itself.
    assert server.wait(timeout=120) == (0 if blow == signal.SIGSTOP else -blow)


def test_a_page_that_cannot_start_only_warns(tmp_path, mocker, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mocker.patch("sys.executable", str(tmp_path / "missing"))
    (tmp_path / "iv.toml").write_text('protocol = "dc"\nbias = "40 mV"\nrepeats = 2\n')
    assert main(["run", "iv.toml", "--live", "--no-plot"]) == 0
    assert "could not be started" in capsys.readouterr().err
