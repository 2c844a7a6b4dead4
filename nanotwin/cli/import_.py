"""`nanotwin import`: make a run record of a lab's own files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from nanotwin.cli import output as console
from protocols.errors import InputError

if TYPE_CHECKING:
    from protocols.formats import Table, TableColumn

Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
Protocol = Literal[
    "dc", "sweep", "survey", "sine", "control_sweep", "paired_pulse", "waveform", "noise"
]
Flag = Annotated[bool, Parameter(negative="")]


def command(
    *files: Path,
    out: Path | None = None,
    preview: Flag = False,
    manifest: Path | None = None,
    drive: Annotated[str | None, Parameter(alias="--input")] = None,
    output: str | None = None,
    gain: Signed = None,
    divider: float | None = None,
    controls: Signed = None,
    temperature: str | None = None,
    error: str | None = None,
    time: str | None = None,
    sample_interval: str | None = None,
    columns: str | None = None,
    frequency: str | None = None,
    amplitude: str | None = None,
    harmonics: int | None = None,
    blanking: str | None = None,
    protocol: Protocol | None = None,
    read: Literal["current", "voltage"] | None = None,
    floating: str | None = None,
    ignore: str | None = None,
    part: str | None = None,
    format: str | None = None,
    bandwidth: str | None = None,
    bandwidth_error: str | None = None,
    stray_capacitance: str | None = None,
    stray_capacitance_error: str | None = None,
    mains: str | None = None,
    json: Flag = False,
) -> None:
    """Make a run record of tables, oscilloscope exports and other lab files.

    Parameters
    ----------
    files
        Files, folders of them, or manifests. The layout is recognised by content.
    out
        The new run record.
    preview
        Show what was understood of each file, and write nothing.
    manifest
        A table with a column "file", and a column for each option that differs between files.
    drive
        The column of the input voltage, or the file that holds it.
        "S=CH1" names its electrode too.
    output
        The column of the output current, or of the amplifier's voltage; likewise "D=CH2".
    gain
        The amplifier's gain, such as "1e9 V/A" or "1 nA/V"; negative if it inverts.
    divider
        The recorded drive over the drive at the chip.
    controls
        Voltages or columns by electrode, such as "BG=0.2 V,top=Vt"; or six for U1 to U6, such as
        "10 mV,0,0,0,0,0"; or "0" if all are grounded.
    temperature
        Such as "4.2 K", or a column.
    error
        The column of the output's standard error.
    time
        The column of the time.
    sample_interval
        The time between rows, for a file without a time axis.
    columns
        Headings for a file that has none, such as "U0 (mV),I (pA)".
    frequency
        With amplitude, the sine of a file that has no drive channel.
    amplitude
        The peak value of that sine at the chip.
    harmonics
        How many harmonics to report; 9 unless given.
    blanking
        The time after each rising edge of a pulse that is left out of the output PPR.
    protocol
        How to analyse the data; unless given, the shape of the drive decides.
    read
        "voltage" if the output floats and its voltage was recorded.
    floating
        The electrodes that were not connected, such as "top,left".
    ignore
        Columns that are to have no role, such as "Vmonitor,field".
    part
        The sheet, run or variable, in a file that holds several.
    format
        The layout, where the content leaves it open, such as "matrix".
    bandwidth
        The amplifier's bandwidth, such as "1.1 kHz", by which the metrics are corrected.
    bandwidth_error
        Its standard error.
    stray_capacitance
        From the input line to the output line, such as "1 pF"; also corrected for.
    stray_capacitance_error
        Its standard error.
    mains
        "50 Hz" or "60 Hz"; unless given, pick-up is looked for at both.
    json
        Print one JSON object in SI units.
    """
    if preview == (out is not None):
        raise InputError("Give either --out RUN.h5 to import, or --preview to only look.")
    options = {
        "drive": drive,
        "output": output,
        "gain": gain,
        "divider": divider,
        "controls": controls,
        "temperature": temperature,
        "error": error,
        "time": time,
        "sample_interval": sample_interval,
        "columns": columns,
        "frequency": frequency,
        "amplitude": amplitude,
        "harmonics": harmonics,
        "blanking": blanking,
        "protocol": protocol,
        "read": read,
        "floating": floating,
        "ignore": ignore,
        "part": part,
        "format": format,
        "bandwidth": bandwidth,
        "bandwidth_error": bandwidth_error,
        "stray_capacitance": stray_capacitance,
        "stray_capacitance_error": stray_capacitance_error,
        "mains": mains,
    }
    if preview:
        _preview(files, manifest, options, json)
    else:
        _import(files, out, manifest, options, json)


def _import(
    files: tuple[Path, ...],
    out: Path | None,
    manifest: Path | None,
    options: dict[str, Any],
    json: bool,
) -> None:
    from nanotwin.cli.run import print_result
    from nanotwin.importing import import_data

    print_result(import_data(files, out, manifest=manifest, **options), json=json)
    console.print_note(f"Saved {out}")


def _preview(
    files: tuple[Path, ...], manifest: Path | None, options: dict[str, Any], json: bool
) -> None:
    from protocols.importers.columns import with_options
    from protocols.importers.manifest import sources_of
    from protocols.importers.options import import_options

    previews = []
    for source in sources_of(files, import_options(options), manifest):
        table = with_options(source.table, source.options)
        console.print_warnings(table.warnings)
        if json:
            previews.append(_as_json(table))
        else:
            _print_table(table)
    if json:
        console.print_json(previews[0] | ({"files": previews} if len(previews) > 1 else {}))


def _as_json(table: "Table") -> dict[str, Any]:
    return {
        "format": table.format,
        "columns": [
            {
                "name": column.name,
                "unit": column.unit or None,
                "values": column.text or column.values,
            }
            for column in table.columns
        ],
        "header": table.metadata,
        "warnings": table.warnings,
    }


def _print_table(table: "Table") -> None:
    lines = "" if table.lines is None else f" (lines {table.lines[0]} to {table.lines[-1]})"
    console.print_table(
        ("column", "unit", "first values", "lowest", "highest", "empty"),
        map(_summary, table.columns),
        f"{table.source}: format {table.format}, {len(table):,} rows{lines}",
    )
    if table.metadata:
        console.print_facts(table.metadata, "Header")


def _summary(column: "TableColumn") -> tuple[object, ...]:
    import numpy as np

    if column.text is not None:
        return column.name, "text", ", ".join(column.text[:3]), "", "", column.text.count("")
    first = ", ".join(f"{value:.7g}" for value in column.values[:3])
    extremes = (f"{extreme.reduce(column.values):.7g}" for extreme in (np.fmin, np.fmax))
    return column.name, column.unit or "none", first, *extremes, np.isnan(column.values).sum()
