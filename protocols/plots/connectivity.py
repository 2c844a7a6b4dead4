"""The matrix of conductances between a chip's leads."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from protocols.analysis.rows import Row, at_temperature, grouped
from protocols.plots.series import spelled
from protocols.plots.style import literal, new_figure
from protocols.records import Record
from protocols.results import Analysis

_MOST_LABELLED_COLUMNS = 10


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return a matrix for each temperature."""
    if not analysis.points:
        return {}
    names, leads = record.points[0].stimulus.roles.electrodes, analysis.summary["leads"]
    is_several = len({point.stimulus.temperature for point in record.points}) > 1
    groups = grouped(analysis.points, lambda row: row["temperature"] if is_several else None)
    return {
        f"Conductances{at_temperature(temperature)}": _matrix(rows, names, leads)
        for temperature, rows in groups.items()
    }


def _matrix(rows: list[Row], names: tuple[str, ...], leads: dict[str, str]) -> Figure:
    driven, read = (
        sorted({row["between"][side] for row in rows}, key=names.index) for side in (0, 1)
    )
    figure, axes = new_figure(size=(7.0, min(2.2 + 0.45 * len(read), 6.5)))
    grid = np.full((len(read), len(driven)), np.nan)
    cells = [(read.index(row["between"][1]), driven.index(row["between"][0])) for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        grid[cell] = row["conductance"] if row["conducts"] else np.nan
    seen = grid[np.isfinite(grid)]
    norm = LogNorm(seen.min() / 2, seen.max() * 2) if seen.size else LogNorm(1e-12, 1e-6)
    image = axes.imshow(grid, norm=norm, cmap="viridis", aspect="auto")
    for row, (y, x) in zip(rows, cells, strict=True):
        if not row["conducts"]:
            axes.plot(x, y, "x", color="0.4", markersize=min(60 / len(driven), 7))
        elif len(driven) <= _MOST_LABELLED_COLUMNS:
            text = spelled(float(f"{grid[y, x]:.2g}"), "S")
            colour = "black" if norm(grid[y, x]) > 0.55 else "white"
            axes.text(x, y, text, ha="center", va="center", fontsize="x-small", color=colour)

    def label(name: str) -> str:
        verdict = leads.get(name, "connected")
        return literal(name if verdict == "connected" else f"{name} ({verdict})")

    size = "medium" if len(driven) <= 2 * _MOST_LABELLED_COLUMNS else "xx-small"
    axes.set_xticks(range(len(driven)), map(label, driven), rotation=45, ha="right", fontsize=size)
    axes.set_yticks(range(len(read)), map(label, read), fontsize=size)
    axes.set(xlabel="Driven (×: no current seen)", ylabel="Read")
    axes.grid(False)
    if seen.size:
        figure.colorbar(image, label="Conductance (S)")
    return figure
