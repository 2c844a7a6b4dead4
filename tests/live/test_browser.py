"""The live page in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

import nanotwin
from tests.live.runs import HOSTILE, stepped, sweep

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = "disable-gpu disable-quic disable-background-networking disable-component-update"
MEASURED = """document.querySelector(".plot")?._fullData?.[0].z
    .flatMap(row => [...row]).filter(isFinite).length"""
X_RANGE = "document.querySelector('.plot')._fullLayout.xaxis.range"


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_map_grows_keeps_its_zoom_and_shows_text_as_text(tmp_path):
    out, requests, errors = tmp_path / "map.h5", [], []
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        arguments = [f"--{flag}" for flag in QUIET.split()]
        tab = playwright.chromium.launch(executable_path=CHROMIUM, args=arguments).new_page()
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("console", lambda message: errors.append(message.text))

        def wait_for_points(count):
            for _ in range(600):
                if tab.evaluate(MEASURED) == count:
                    return
                tab.wait_for_timeout(200)
            pytest.fail(f"The map never showed {count} points: {errors}")

        with nanotwin.watch(tmp_path) as page:
            with stepped(sweep(name=HOSTILE), out, warning=HOSTILE) as measure_to:
                measure_to(15)
                tab.goto(page.address)
                wait_for_points(15)
                expect(tab.locator("#facts")).to_contain_text("15 of 20")
                expect(tab.locator("#voltages")).to_contain_text("200 mV")
                whole = tab.evaluate(X_RANGE)
                box = tab.locator(".nsewdrag").first.bounding_box()
                tab.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 20)
                tab.mouse.down()
                tab.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 150, steps=4)
                tab.mouse.up()
                zoomed = tab.evaluate(X_RANGE)
            wait_for_points(20)
            expect(tab.locator("#state")).to_have_text("complete")
            assert whole[0] < zoomed[0] < zoomed[1] < whole[1]
            assert tab.evaluate(X_RANGE) == zoomed
            expect(tab.locator("h1")).to_contain_text(HOSTILE)
            expect(tab.locator("#warnings")).to_have_text(HOSTILE)
            assert tab.evaluate("window.hacked") is None
            assert errors == []
    assert all(url.startswith((page.address, "data:", "blob:")) for url in requests)
