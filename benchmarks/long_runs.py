"""Listing 1,000 records, estimates beside real durations, and the live page of 100,000 points.

python -m benchmarks.long_runs [list] [estimate] [live]
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np

import nanotwin
from protocols.measurement import Point
from protocols.records import write_record

EXAMPLES = Path(__file__).parents[1] / "examples"
ESTIMATED = [
    ("sine", "twin_7x7"),
    ("cutoff", "twin_7x7"),
    ("paired_pulse", "twin_7x7"),
    ("dc", "twin_3x3"),
    ("lab_control_sweep", "twin_7x7"),
    ("tune_or", "twin_3x3"),
]


def timed(*arguments: object) -> tuple[float, dict]:
    began = time.perf_counter()
    command = [sys.executable, "-m", "nanotwin", *map(str, arguments), "--json"]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    return time.perf_counter() - began, json.loads(printed)


def listing() -> None:
    nanotwin.run(nanotwin.DC(bias=[0.04, 0.05], repeats=4), EXAMPLES / "twin_3x3.toml", "many/0.h5")
    for number in range(1, 1000):
        shutil.copy("many/0.h5", f"many/{number}.h5")
    seconds, found = timed("list", "many")
    print(f"list: {len(found['runs'])} records in {seconds:.1f} s")


def estimates() -> None:
    for experiment, twin in ESTIMATED:
        run = ("run", EXAMPLES / f"{experiment}.toml", "--device", EXAMPLES / f"{twin}.toml")
        (asking, forecast), (running, _) = timed(*run, "--estimate"), timed(*run)
        expected = forecast["expected_duration"]
        print(
            f"{experiment} on {twin}: {expected:.1f} s estimated in {asking:.1f} s, "
            f"{running:.1f} s taken, ratio {expected / running:.2f}"
        )


def large_map(path: Path) -> None:
    axes = [
        {"electrode": "U1", "values": {"start": 0, "stop": 0.4, "points": 400}},
        {"electrode": "U0", "values": {"start": -0.05, "stop": 0.05, "points": 250}},
    ]
    sweep, random = nanotwin.Sweep(axes=axes, repeats=4), np.random.default_rng(0)
    points = []
    for request in next(sweep.plan(nanotwin.Capabilities())):
        bias, gate = request.stimulus.levels["U0"], request.stimulus.levels["U1"]
        current = 1e-9 * bias * (abs(bias) > 0.03 * abs(np.sin(30 * gate)))
        batches = {nanotwin.Observable.CURRENT: current + 1e-13 * random.normal(size=(4, 1))}
        trace = nanotwin.Trace(request.stimulus.grid, np.array([bias]), batches, np.ones(4))
        points.append(Point(request.stimulus, trace, request.labels))
    write_record(path, sweep, {"kind": "made up"}, points)


def live() -> None:
    from playwright.sync_api import sync_playwright

    large_map(Path("map.h5"))
    with nanotwin.watch("map.h5") as page, sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        tab, began = browser.new_page(), time.perf_counter()
        tab.goto(page.address)
        tab.wait_for_selector(".heatmaplayer image", state="attached", timeout=600_000)
        drawn = time.perf_counter() - began
        zoom = """async () => {
            const began = performance.now();
            await Plotly.relayout(document.querySelector(".plot"), {"xaxis.range": [100, 200]});
            return (performance.now() - began) / 1000;
        }"""
        zoomed = tab.evaluate(zoom)
        print(f"live, 100,000 points: drawn after {drawn:.1f} s, zoomed in {zoomed:.2f} s")


if __name__ == "__main__":
    parts = {"list": listing, "estimate": estimates, "live": live}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name in sys.argv[1:] or parts:
            parts[name]()
