"""The quantity parser, with seeded property tests."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from protocols.errors import InputError
from protocols.units import Thresholds, format_quantity, parse_quantity, parse_voltage

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3}
POWERS |= {"": 0, "k": 3, "M": 6, "G": 9}
SYMBOLS = {"V": "V", "A": "A", "s": "s", "Hz": "Hz", "K": "K", "F": "F", "m": "m"}
SYMBOLS |= {"Ohm": "Ohm", "ohm": "Ohm", "\u03a9": "Ohm", "\u2126": "Ohm"}
prefixes, symbols = st.sampled_from(sorted(POWERS)), st.sampled_from(sorted(SYMBOLS))
numbers = st.floats(-1e6, 1e6).filter(lambda number: number == 0 or abs(number) > 1e-9)


@seeded
@given(numbers, st.sampled_from(["", " ", "  ", "\u00a0", "\u202f"]), prefixes, symbols)
def test_any_prefix_scales_any_unit(number, space, prefix, symbol):
    value = parse_quantity(f"{number!r}{space}{prefix}{symbol}", SYMBOLS[symbol])
    assert value == approx(number * 10.0 ** POWERS[prefix], rel=1e-14, abs=0)


@seeded
@given(prefixes, symbols, symbols)
def test_another_dimension_is_refused(prefix, written, wanted):
    if SYMBOLS[written] != SYMBOLS[wanted]:
        with pytest.raises(InputError):
            parse_quantity(f"1 {prefix}{written}", SYMBOLS[wanted])


@seeded
@given(st.text() | st.text("0123456789.,eE+-*/^() mkVsnaif"))
def test_any_text_gives_a_finite_number_or_a_clear_error(text):
    try:
        value = parse_quantity(text, "V")
    except InputError as error:
        assert repr(text) in str(error)
    else:
        assert math.isfinite(value)
        assert "," not in text


@seeded
@given(numbers, prefixes, symbols)
def test_printed_quantities_read_back(number, prefix, symbol):
    value, unit = number * 10.0 ** POWERS[prefix], SYMBOLS[symbol]
    assert parse_quantity(format_quantity(value, unit), unit) == approx(value, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "text", ["1,5 V", "nan V", "inf V", "1e999 V", "5", "mV", "1 mv", "1 V 2", "1 000 V", "2*3 V"]
)
def test_slips_are_refused(text):
    with pytest.raises(InputError):
        parse_voltage(text)


def test_equal_voltages_compare_equal_whatever_the_prefix():
    assert parse_voltage("350 mV") == parse_voltage("0.35 V") == 0.35


def test_thresholds_are_kept_for_the_device_to_resolve():
    assert parse_voltage("\u22122.5 thresholds") == Thresholds(-2.5)
    assert parse_voltage(str(Thresholds(1 / 3))) == Thresholds(1 / 3)


def test_a_value_is_printed_to_the_digits_of_its_error():
    assert format_quantity(3.88012e-12, "A", 3.1e-14) == "3.880 +/- 0.031 pA"
    assert format_quantity(math.nan, "A") == "undefined"
