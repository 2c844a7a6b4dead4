"""An installed package adds a protocol, a read-out and a format to the command line."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import nanotwin
from instruments.virtual import Resistor, VirtualLab
from tests.runs.toy import ROOT

ABOUT = {
    "METADATA": "Metadata-Version: 2.1\nName: our-lab\nVersion: 1\n",
    "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    "RECORD": "",
    "entry_points.txt": """
[nanotwin.protocols]
broken = our_lab.broken:Broken
doubled = our_lab.protocol:Doubled
[nanotwin.readouts]
median = our_lab.readout:Median
[nanotwin.formats]
packed = our_lab.format:Packed
""",
}


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """Give the command line of an environment that has the package installed."""
    folder = tmp_path_factory.mktemp("installed")
    wheel = folder / "our_lab-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for path in Path(__file__).with_name("our_lab").glob("*.py"):
            archive.write(path, f"our_lab/{path.name}")
        for name, text in ABOUT.items():
            archive.writestr(f"our_lab-1.dist-info/{name}", text)
    install = ["install", "--no-index", "--disable-pip-version-check", "--target", "site", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], cwd=folder, check=True)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(folder / "site")])}

    def run(line):
        arguments = [sys.executable, "-m", "nanotwin", *line.split(), "--json"]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), done.stderr

    return run


def test_its_protocol_runs_through_its_read_out(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.toml").write_text('protocol = "doubled"\nbias = "50 mV"\nfactor = 3\nrepeats = 8\n')
    with VirtualLab(Resistor(1e8)) as lab:
        rig = lab.rig_values()
        meter = rig.pop("multimeter")
        del rig["scope"]
        rig["median"] = {"model": meter["model"], "resource": meter["resource"], "readings": 5}
        Path("rig.toml").write_text(tomli_w.dumps(rig))

        ran, notes = command("run own.toml --device rig.toml --out own.h5 --no-plot")

        assert not any(lab.levels().values())
    assert ran["points"][0]["scaled"] == pytest.approx(3 * 0.05 / 1e8, rel=0.01, abs=0)
    assert ran["units"]["scaled"] == "A"
    assert "plug-in 'broken'" in notes
    assert command("show own.h5")[0]["points"] == ran["points"]

    # This process does not have the package.
    bare = nanotwin.open_run("own.h5")
    assert 3 * bare.points[0].current == pytest.approx(ran["points"][0]["scaled"], rel=1e-12, abs=0)
    assert any("'doubled' run cannot be analysed here" in warning for warning in bare.warnings)
    assert bare.save_report("own.html").exists()


def test_its_format_is_imported(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("iv.pk").write_bytes(b"PACKED01" + np.array([[-40.0, 40.0], [-21.5, 22.25]]).tobytes())

    command("import iv.pk --out iv.h5")

    found = [(row.bias, row.current * 1e12) for row in nanotwin.open_run("iv.h5").points]
    assert np.allclose(found, [(-0.04, -21.5), (0.04, 22.25)])
