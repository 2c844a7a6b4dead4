"""The usual headings of each role, and how a heading names an electrode."""

import re
from collections.abc import Sequence

from protocols.electrodes import PAPER_ELECTRODES
from protocols.formats.headings import normalise_heading


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


DRIVES = _names(
    "u, v, v0, voltage, drive, bias, input, uin, vin, ubias, vbias, vsd, vds, bias voltage, "
    "drive voltage, input voltage, source voltage"
)
CURRENTS = _names(
    "i, i7, current, iout, isd, ids, output, output 0, output current, measured current"
)
OUTPUT_VOLTAGES = _names("output, output 0, vout, uout, output voltage")
ERRORS = _names("i err, i error, di, sigma i, err, error, current err, current error, uncertainty")
VOLTAGE_ERRORS = _names("v err, v error, u err, dv, du, sigma v, voltage error")
TEMPERATURES = _names("T, temperature, temp, sample temperature")
UNNAMED_OUTPUT = "out"
"""Stands for the output electrode of a table that names all others, until a device is known."""

# Words of a heading that say what is measured, and not where.
_FILLER = re.compile(r"[uvi]|volts?|voltages?|current|bias|dac|set|setpoint|electrode|lead|gate")
_WORD = re.compile(r"[^\W_]+[+-]?")
_READING = re.compile(
    r"[uv]?[xyr]|[uv]x[xy]|.*(err|error|sigma|std|stddev|noise|meas|measured|read|readback|mon|"
    r"monitor|sense|filt|bwd|sync|trig|trigger|ttl|range|limit|compliance|out|output|rms)"
    r"|(meas|sigma|std|lockin|dmm|demod).*"
)
_CURRENT_AT = re.compile(r"(?:i|current)(?:[_ (]+|(?=\d))(\w[\w +-]*?)\)?", re.IGNORECASE)


def is_reading(name: str) -> bool:
    """Return whether a heading such as "V_meas" or "X" names a measured voltage, not a set one."""
    return _READING.fullmatch(normalise_heading(name)) is not None


def is_drive_setting(name: str) -> bool:
    """Return whether a heading such as "Vpp" or "offset" notes a setting of the generator."""
    return (
        re.fullmatch(r"[uv]?(0|pp|rms|ac|ampl?|offset|bias)", normalise_heading(name)) is not None
    )


def as_electrode(heading: str) -> str:
    """Return a heading as the name of an electrode, without the signs that none may have."""
    name = re.sub(r"[^\w +-]+", "_", heading)
    return name[:32].strip("_ ").lstrip("+- ") or "unnamed"


def electrode_of_current(heading: str) -> str | None:
    """Return the electrode that a heading such as "I_D" or "I(drain)" names, if any."""
    match = _CURRENT_AT.fullmatch(heading)
    if match is None or is_reading(match[1]) or normalise_heading(heading) in ("isd", "ids"):
        return None
    paper = f"U{match[1]}"
    return paper if paper in PAPER_ELECTRODES else as_electrode(match[1])


def electrode_meant(heading: str, names: Sequence[str]) -> str | None:
    """Return the one of a device's electrodes that a heading such as "V_BG" or "Vg" stands for."""
    words = _WORD.findall(heading.casefold())
    core = "".join(word for word in words if not _FILLER.fullmatch(word))
    whole = "".join(words)
    for spelling in (heading, whole, core, re.sub("^[uvi]", "", core), f"u{core}"):
        found = [name for name in names if spelling in (name, _folded(name))]
        if spelling in found or len(found) == 1:
            return spelling if spelling in found else found[0]
    return None


def _folded(name: str) -> str:
    return "".join(_WORD.findall(name.casefold()))
