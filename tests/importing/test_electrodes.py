"""Tables with electrodes of any names, and how they are matched to a device's."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import Ability, Capabilities, Electrode, Sweep, Twin, import_data, run
from protocols.errors import InputError
from protocols.importers import load_data, read_conditions
from tests.importing import layouts
from tests.importing.layouts import rows, save

BIAS, GATE = np.tile([-20.0, 10, 40], 4), np.repeat([0.0, 100, 200, 300], 3)
PAPER = [f"U{number}" for number in range(8)]
ANGLE = np.arange(300) / 7


def device(*names):
    return Capabilities(electrodes=[Electrode(name) for name in names])


@pytest.fixture
def table(tmp_path):
    def write(header, *columns, titles=()):
        lines = rows(*(columns or (BIAS, GATE, BIAS + GATE)))
        return save(tmp_path / "a.csv", ["Temperature: 4.2 K", *titles, header, *lines])

    return write


def test_a_long_map_becomes_a_sweep_under_its_own_names(table, tmp_path):
    import_data(table("S (mV),V_BG (mV),I_D (pA)"), tmp_path / "a.h5", drive="S")

    record = load_data(tmp_path / "a.h5")

    assert record.protocol == "sweep"
    assert [axis["electrode"] for axis in record.experiment["axes"]] == [["V_BG"], ["S"]]
    assert (record.experiment["input"], record.experiment["output"]) == ("S", "D")
    points = record.analysis.points
    assert_allclose([point["voltages"]["V_BG"] for point in points], GATE / 1e3)
    assert_allclose([point["differential_conductance"] for point in points], 1e-9)


def test_a_ragged_map_that_was_stopped_keeps_all_its_readings(table):
    bias = np.array([0.0, 1, 2, 1, 0, 0.5, 1.5, 2.5, 3.5])
    gate, current = np.repeat([0.0, 1], [5, 4]), np.append(np.arange(7.0), [np.nan] * 2)

    result = import_data(table("S (mV),G (mV),I (pA)", bias, gate, current))

    assert_allclose([point["current"] for point in result.points], np.arange(7) * 1e-12)
    assert [point["direction"] for point in result.points[:5]] == ["forward"] * 3 + ["back"] * 2
    assert any("2 rows at the ends" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("names", "protocol"), [(PAPER[:7], "dc"), ([f"e{n}" for n in range(12)], "survey")]
)
def test_scattered_points_are_all_kept(table, names, protocol):
    volts = np.random.default_rng(1).uniform(-50, 50, (len(names), 200))
    header = ",".join([*(f"{name} (mV)" for name in names), "I (pA)"])

    result = import_data(table(header, *volts, volts[0]))

    assert result.protocol == protocol
    assert_allclose(
        [[one["voltages"][name] for one in result.points] for name in names], volts / 1e3
    )


@pytest.mark.parametrize("ending", ["csv", "nc"])
@pytest.mark.parametrize("gate", [GATE, 0 * GATE + 5], ids=["map", "curve"])
def test_nanotwin_s_own_export_reads_back(table, tmp_path, ending, gate):
    path = table("S (mV),BG (mV),I (pA),I_err (pA)", BIAS, gate, BIAS + gate, 0 * BIAS + 1)
    first = import_data(path, drive="S")
    first.save_csv(tmp_path / "out.csv")
    first.to_xarray().to_netcdf(tmp_path / "out.nc")

    again = import_data(tmp_path / f"out.{ending}")

    def readings(result):
        keys = ("current", "current_error", "temperature")
        return sorted([*one["voltages"].values(), *map(one.get, keys)] for one in result.points)

    assert again.protocol == first.protocol
    assert_allclose(readings(again), readings(first))
    on_chip = load_data(tmp_path / f"out.{ending}", device("S", "D", "BG"))
    assert on_chip.points[0].stimulus.roles.output == "D"


def exported(result, folder, ending):
    path = folder / f"out.{ending}"
    result.save_csv(path) if ending == "csv" else result.to_xarray().to_netcdf(path)
    return path


@pytest.mark.parametrize("ending", ["csv", "nc"])
@pytest.mark.parametrize(
    "names", [("S", "D", "top", "BG"), ("U7", "U3", "U5", "BG"), ("1", "2", "3", "4")], ids=str
)
def test_an_export_keeps_the_roles_of_its_run(tmp_path, ending, names):
    source, drain, broken, gate = names
    places = {source: [0, 0], drain: [1, 1], broken: [0, 1]}
    twin = Twin(network={"lattice": 2, "electrodes": places, "gate": gate})
    axes = [
        {"electrode": gate, "values": [0.0, 0.02]},
        {"electrode": source, "values": [0.08, 0.1, 0.12]},
    ]
    first = run(Sweep(input=source, output=drain, floating=[broken], axes=axes, repeats=4), twin)
    path = exported(first, tmp_path, ending)

    again = load_data(path, twin.capabilities)

    assert again.points[0].stimulus.roles == first.record.points[0].stimulus.roles
    assert again.analysis.summary["slope_along"] == source
    assert first.to_xarray().current.shape == (2, 3)


@pytest.mark.parametrize("ending", ["csv", "nc"])
@pytest.mark.parametrize("swing", [90, 0], ids=["moving gate", "input alone"])
def test_an_exported_waveform_stays_a_trace(table, tmp_path, ending, swing):
    time, bias = np.arange(300.0), 40 * np.sin(ANGLE) ** 3
    columns = (time, bias, swing * np.cos(ANGLE / 3), 2 * bias, 0 * bias + 1)
    first = import_data(table("t (us),S (mV),BG (mV),I_D (pA),I_err (pA)", *columns), drive="S")

    again = import_data(exported(first, tmp_path, ending))

    assert again.protocol == first.protocol == "waveform"
    assert again.record.points[0].stimulus.roles.uses == first.record.points[0].stimulus.roles.uses
    assert_allclose(again.traces[0].current, first.traces[0].current, atol=1e-16)


def test_r_is_an_electrode_unless_it_is_a_lock_in_s(table):
    leads = import_data(table("L (mV),R (mV),I (pA)"))
    lock_in = import_data(table("L (mV),R (mV),Y (mV),I (pA)", BIAS, GATE, GATE, BIAS))

    assert [list(one.points[0]["voltages"]) for one in (leads, lock_in)] == [["L", "R"], ["L"]]


def test_a_fixed_gate_leaves_an_iv_curve(table):
    result = import_data(table("S (mV),BG (mV),I (pA)", BIAS, 0 * BIAS + 200, BIAS), input="S")

    assert result.protocol == "dc"
    assert result.points[0]["voltages"] == {"S": -0.02, "BG": 0.2}


@pytest.mark.parametrize(
    ("header", "titles"),
    [
        ("S (mV),BG (mV),I (pA)", ()),
        ("V_S (mV),V_BG (mV),I_D (pA)", ()),
        ("Vs (mV),vbg (mV),Id (pA)", ()),
        ("Vsd (mV),BG voltage (mV),current (pA)", ()),
        ("dac_S (mV),U(BG) (mV),I(D) (pA)", ()),
        ("s [mV],bg [mV],I [pA]", ("Input electrode: S", "Output electrode: D")),
    ],
)
def test_headings_are_matched_to_the_device(table, tmp_path, header, titles):
    path = table(header, titles=titles)
    imported = import_data(path).record

    for data in (path, imported):
        record = load_data(data, device("D", "BG", "S"))

        stimulus = record.points[-1].stimulus
        assert (stimulus.roles.electrodes, stimulus.roles.output) == (("D", "BG", "S"), "D")
        assert stimulus.levels == {"D": 0, "BG": 0.3, "S": 0.04}
        assert record.analysis.points[-1]["voltages"] == {"BG": 0.3, "S": 0.04}


def test_a_gate_is_added_to_the_paper_s_electrodes(table):
    header = ",".join(f"{name} (mV)" for name in [*PAPER[:7], "V_BG"])
    path = table(f"{header},I (pA)", BIAS, *[0 * BIAS + 1] * 6, GATE, BIAS)

    stimulus = load_data(path, device(*PAPER, "BG")).points[-1].stimulus

    assert (stimulus.roles.input, stimulus.roles.output) == ("U0", "U7")
    assert (stimulus.levels["U6"], stimulus.levels["BG"]) == (1e-3, 0.3)
    with pytest.raises(InputError, match=r"'V_BG' is no electrode.*U0, U1.*--ignore"):
        load_data(path, device(*PAPER))


def test_numbered_electrodes_may_swap_their_roles(table):
    names = [name for name in PAPER if name != "U2"]
    columns = [0 * BIAS + number if number != 4 else BIAS for number in range(7)]
    path = table(",".join(f"{name} (mV)" for name in names) + ",I_U2 (pA)", *columns, BIAS)

    record = load_data(import_data(path, drive="U5").record, device(*PAPER))

    stimulus = record.points[0].stimulus
    assert (stimulus.roles.input, stimulus.roles.output) == ("U5", "U2")
    assert_allclose(list(stimulus.levels.values()), np.array([0, 1, 0, 2, 3, -20, 5, 6]) / 1e3)


def test_a_chip_may_have_more_numbered_electrodes_than_the_paper_s(table):
    names = [f"U{number}" for number in range(12)]
    volts = np.random.default_rng(1).uniform(-50, 50, (11, 20))
    path = table(",".join(f"{name} (mV)" for name in names[:11]) + ",I (pA)", *volts, volts[0])

    stimulus = load_data(path, device(*names)).points[0].stimulus

    assert stimulus.roles.output == "U11"
    assert_allclose(list(stimulus.levels.values())[:11], volts[:, 0] / 1e3)


def test_titles_state_levels_and_floating_leads_and_the_rest_is_reported(table):
    path = table("S (mV),BG (mV),I_D (pA)", titles=["top: 5 mV", "Floating: left"])
    chip = device("S", "D", "BG", "top", "left", "right", "broken")
    broken = replace(chip.electrodes[-1], abilities={Ability.FLOAT})

    record = load_data(path, Capabilities(electrodes=[*chip.electrodes[:-1], broken]))

    stimulus = record.points[0].stimulus
    assert stimulus.roles.floating == ("left", "broken")
    assert (stimulus.levels["top"], stimulus.levels["right"]) == (5e-3, 0)
    assert any("does not name right," in warning for warning in record.details["warnings"])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("S (mV),BGG (mV),I_D (pA)", "'BGG' is no electrode.*did you mean 'BG'.*S, D, BG, top"),
        ("S (mV),BG (mV),I (pA)", "which electrode was read.*S, D, BG, top"),
        ("S (mV),V_S (mV),I_D (pA)", "both stand for electrode 'S'"),
        ("bias (mV),BG (mV),I_D (pA)", "'bias' is no electrode.*NAME=bias"),
    ],
)
def test_a_mismatch_lists_the_device_s_names(table, header, message):
    with pytest.raises(InputError, match=message):
        load_data(table(header), device("S", "D", "BG", "top"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drive": "S", "floating": "S"}, "'S' is named in drive and in floating"),
        ({"floating": "BG"}, "'BG' is named in floating and in controls"),
        ({"controls": "top=1 mV,top=2 mV"}, "named twice"),
        ({"controls": "top=1 mV,2 mV"}, "every entry or none"),
        ({"controls": {"top": "missing"}}, "no column 'missing'"),
        ({"read": "voltage", "output": "BG", "gain": 1e9}, "a voltage is read"),
    ],
)
def test_options_that_clash_are_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        import_data(table("S (mV),BG (mV),I (pA)"), **options)


def test_options_name_the_electrodes_behind_a_scope_s_channels(tmp_path):
    path = save(tmp_path / "a.csv", layouts.keysight(0.04 * np.sin(ANGLE), np.sin(ANGLE) ** 3))
    roles = {"drive": "S=CH1", "output": "D=CH4", "controls": "BG=0.2 V", "floating": "top"}

    result = import_data(path, gain=1e9, temperature=4.2, **roles)

    stimulus = load_data(result.record, device("top", "D", "S", "BG", "side")).points[0].stimulus
    assert result.points[0]["thd"] == approx(1 / 3)
    assert (stimulus.roles.input, stimulus.roles.output, *stimulus.roles.floating) == (
        "S",
        "D",
        "top",
    )
    assert stimulus.controls == (0.2, 0)


@pytest.mark.parametrize(
    ("titles", "options"),
    [((), {"read": "voltage", "output": "D"}), (("Read: voltage", "Output electrode: D"), {})],
)
def test_the_output_may_be_a_voltage(table, titles, options):
    path = table(
        "S (mV),BG (mV),D (mV),D_err (uV)", BIAS, GATE, BIAS / 2, 0 * BIAS + 3, titles=titles
    )

    record = load_data(import_data(path, **options).record, device("S", "D", "BG"))

    last = record.analysis.points[-1]
    assert record.points[0].stimulus.roles.unconnected == ("D",)
    assert_allclose([last["voltage"], last["voltage_error"]], [0.02, 3e-6])


def test_a_manifest_names_gates_and_the_set_up_of_each_file(tmp_path):
    for number in range(3):
        save(tmp_path / f"{number}.csv", layouts.keysight(np.sin(ANGLE), np.sin(ANGLE)))
    lines = [
        "file,BG (mV),Vpp (V),bandwidth (kHz)",
        *(f"{n}.csv,{n},2,{100 + n}" for n in range(3)),
    ]
    save(tmp_path / "manifest.csv", lines)

    record = import_data(tmp_path, drive=1, output=4, gain=1e9, stray_capacitance="1 fF").record

    assert [point.stimulus.levels["BG"] for point in record.points] == [0, 1e-3, 2e-3]
    assert "Vpp" not in record.points[0].stimulus.levels
    assert record.device["signal_chain"] == {"stray_capacitance": 1e-15}
    chains = [point.trace.details["signal_chain"] for point in record.points]
    assert [chain["bandwidth"] for chain in chains] == [100e3, 101e3, 102e3]


@pytest.mark.parametrize("extra", ["", ",I (pA)"])
def test_conditions_keep_every_row_in_order_with_or_without_currents(table, extra):
    bias = np.array([3.0, 3, 3, 3, 3, -1])
    path = table(f"V_BG (V),S (mV){extra}", 0 * bias + 0.2, bias, *[bias] * bool(extra))

    found = read_conditions(path, device("S", "D", "BG"))

    assert (found.roles.output, found.warnings) == ("D", ())
    assert_allclose(found.voltages, np.transpose([bias / 1e3, 0 * bias, 0 * bias + 0.2]))
    assert_allclose(found.temperatures, [4.2] * 6)


def test_conditions_on_the_paper_s_chip_name_what_they_take_as_grounded(tmp_path):
    path = save(tmp_path / "a.csv", ["U3 (mV),U0 (mV)", "1,2"])

    found = read_conditions(path, device(*PAPER))

    assert found.voltages.tolist() == [[2e-3, 0, 0, 1e-3, 0, 0, 0, 0]]
    assert found.temperatures is None
    assert "does not name U1, U2, U4, U5, U6" in found.warnings[0]
    with pytest.raises(InputError, match="'U3' is no electrode"):
        read_conditions(path, device("U0", "U7"))
