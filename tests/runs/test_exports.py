"""Declared columns reach pandas and xarray with their units, and figures reach print."""

import re

import h5py
import numpy as np
import pytest

import nanotwin
from nanotwin.cli import main
from tests.live.runs import sweep
from tests.runs.toy import CONDUCTANCE, Resistor


@pytest.fixture(scope="module")
def measured_map(tmp_path_factory):
    return nanotwin.run(sweep(), Resistor(), tmp_path_factory.mktemp("map") / "map.h5")


@pytest.fixture(scope="module")
def simulated_sine(tmp_path_factory):
    sine = nanotwin.Sine(frequency=[2e7, 2e8], repeats=4, periods=20)
    twin = nanotwin.Twin(network={"lattice": 3})
    return nanotwin.run(sine, twin, tmp_path_factory.mktemp("sine") / "sine.h5")


def test_rows_are_dicts_whose_keys_complete_as_attributes(measured_map):
    row = measured_map.points[0]
    assert isinstance(row, dict)
    assert (row.current, "current_error" in dir(row)) == (row["current"], True)
    assert not hasattr(row, "curent")
    assert (measured_map.columns["current"].unit, "voltage" in measured_map.columns) == ("A", False)


def test_a_table_has_typed_columns_with_units(measured_map, simulated_sine):
    table = measured_map.to_dataframe()
    assert list(table["voltages_U1 (V)"].unique()) == [0, 0.1, 0.2, 0.3]
    assert table["temperature (K)"].dtype == float
    assert table["timestamp"].dt.tz is not None
    assert simulated_sine.to_dataframe()["timestamp"].isna().all()


def test_a_map_becomes_a_labelled_grid_that_netcdf_can_hold(measured_map, tmp_path):
    dataset = measured_map.to_xarray()
    assert dataset["current"].dims == ("voltages_U0", "voltages_U1")
    units = [dataset[name].attrs["units"] for name in ("current", "current_error", "voltages_U1")]
    assert units == ["A", "A", "V"]
    cut = dataset["current"].sel(voltages_U1=0.2)
    assert np.allclose(cut, CONDUCTANCE * cut["voltages_U0"], atol=2e-12, rtol=0)
    dataset.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")


def test_lists_become_a_second_dimension(simulated_sine):
    dataset = simulated_sine.to_xarray()
    assert dataset["amplitudes"].values.tolist() == [
        row.amplitudes for row in simulated_sine.points
    ]
    assert dataset["amplitude_errors"].dims == dataset["amplitudes"].dims
    assert dataset["amplitude_errors"].attrs["units"] == "A"


def test_figures_have_the_width_of_a_column_and_say_if_they_are_simulated(
    measured_map, simulated_sine, tmp_path
):
    assert main(["show", str(simulated_sine.path), "--figures", str(tmp_path / "sine.svg")]) == 0
    saved = [path.read_text(encoding="utf-8") for path in tmp_path.glob("sine*.svg")]
    assert len(saved) == len(simulated_sine.figures()) > 1
    for text in saved:
        points = float(re.search(r'<svg [^>]*width="([\d.]+)pt"', text)[1])
        assert (points / 72 * 25.4, ">Simulated<" in text) == (pytest.approx(86, abs=0.1), True)
    assert not any(figure.get_supxlabel() for figure in measured_map.figures().values())
    first, *_ = measured_map.save_figures(tmp_path / "map.pdf", width="178 mm")
    points = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", first.read_bytes())[1])
    assert points / 72 * 25.4 == pytest.approx(178, abs=0.1)


@pytest.mark.parametrize(
    ("name", "width"), [("map.doc", "86 mm"), ("map.pdf", "86"), ("map.pdf", "86 m")]
)
def test_a_bad_format_or_width_is_refused(measured_map, tmp_path, name, width):
    with pytest.raises(nanotwin.InputError):
        measured_map.save_figures(tmp_path / name, width)
    assert not list(tmp_path.iterdir())


def test_the_means_in_a_record_are_those_of_each_trace(tmp_path):
    twin = nanotwin.Twin(network={"lattice": 3})
    iv = nanotwin.DC(bias=[0.03, 0.04, 0.09, 0.1], hold="20 ns", precision=0.02)
    traces = nanotwin.run(iv, twin, tmp_path / "iv.h5").traces
    assert len({trace.weights.tobytes() for trace in traces}) > 1
    with h5py.File(tmp_path / "iv.h5") as file:
        for name in ("time", "current", "current_error"):
            expected = [getattr(trace, name) for trace in traces]
            assert np.allclose(file["traces/0"][name], expected, rtol=1e-9, atol=0)
