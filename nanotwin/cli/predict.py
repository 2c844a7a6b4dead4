"""`nanotwin predict`: the currents of a fitted twin for a table of voltages."""

from pathlib import Path

from nanotwin.cli import output as printing


def command(
    table: Path,
    *,
    device: Path,
    temperature: str | None = None,
    output: str | None = None,
    csv: Path | None = None,
    budget: str = "60 s",
    workers: int | None = None,
    json: bool = False,
) -> None:
    """Predict the steady current for each row of a table, with its error.

    Parameters
    ----------
    table
        Columns such as "U0 (mV)" for each electrode in use, and "T (K)". It needs no currents.
    device
        The twin file that `calibrate --per-element` wrote.
    temperature
        For a table that states none, such as "4.2 K"; by default the twin's.
    output
        The electrode whose current is wanted; by default the one that the data were read at.
    csv
        Write the rows to this new file, in SI units, instead of printing them.
    budget
        The most to spend, in time of one core. A long table gets shorter simulations.
    workers
        Threads to use; by default all cores.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.predicting import predict
    from nanotwin.report import require_new

    if csv is not None:
        require_new(csv)
    with printing.progress_bar("Predicting") as progress:
        result = predict(
            table,
            device,
            temperature=temperature,
            output=output,
            budget=budget,
            workers=workers,
            progress=progress,
        )
    if csv is not None:
        printing.print_note(f"Saved {result.save_csv(csv)}")
    if json:
        printing.print_json(result.to_dict())
    elif csv is None:
        printing.print_lines(*result.table()[:2])
    printing.print_warnings(result.warnings)
