"""Write the manual's page of result columns from what the protocols declare.

python -m tests.write_columns
"""

from pathlib import Path

from protocols.analysis.rows import MOMENT_COLUMNS
from protocols.experiment import PROTOCOLS

PAGE = Path(__file__).parents[1] / "docs" / "columns.md"
OPENING = """# Result columns

These are the keys of `points` and `summary`, in JSON, in Python and in CSV files. A key marked ±
has its standard error beside it: `x_error`, or `x_errors` for a list `xs`. A key is absent where it
has no meaning, and null or NaN where it is unknown. With `read = "voltage"`, currents become
voltages; `Result.columns` gives the units of a run. [Metrics](metrics.md) has the definitions.
"""


def table(title, columns):
    lines = [f"| {title} | Type | Unit | Meaning |", "|---|---|---|---|"]
    for column in columns:
        kind = column.type.__name__ if isinstance(column.type, type) else column.type
        meaning = column.meaning.replace("|", r"\|")
        lines.append(
            f"| `{column.name}`{' ±' * column.error} | `{kind}` | {column.unit} | {meaning} |"
        )
    return "\n".join(lines) + "\n" if columns else None


def text():
    parts = [OPENING, table("Every point", MOMENT_COLUMNS)]
    for name, protocol in PROTOCOLS.entries().items():
        if protocol.__module__.startswith("protocols."):
            own = [column for column in protocol.columns if column not in MOMENT_COLUMNS]
            parts += [
                f"## {name}\n",
                table("Point", own),
                table("Summary", protocol.summary_columns),
            ]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
