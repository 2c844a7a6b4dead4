"""The findings of several studies, as tables and a page that lead with the three rules."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from nanotwin.report import Page
from protocols.trace import Estimate
from protocols.units import format_quantity
from twin.studies.claims import HOW_JUDGED, Claim, Findings, Table
from twin.studies.rules import Rule, judge_rules
from twin.studies.runner import Sizes

HEADERS = ("Quantity", "Paper", "Read as", "Ours", "Verdict")


class TextTable(NamedTuple):
    """A table as it is printed."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The paper's claims beside the twin's results.

    Attributes
    ----------
    findings
        Of each study, by its title.
    report
        The HTML page, beside the run records.
    """

    findings: dict[str, Findings]
    sizes: Sizes
    report: Path

    @property
    def rules(self) -> list[Rule]:
        """The paper's three design rules, each with its verdict and the claims behind it."""
        return judge_rules(self.findings)

    @property
    def claims(self) -> list[dict[str, Any]]:
        """One row for each claim, with our value, its error and the verdict."""
        return [
            {"study": title, **claim.to_dict()}
            for title, found in self.findings.items()
            for claim in found.claims
        ]

    @property
    def tally(self) -> str:
        """A sentence that counts the verdicts."""
        counts = Counter(claim["verdict"] for claim in self.claims)
        return (
            f"Of {counts.total()} claims, {counts['agrees']} agree, {counts['differs']} differ, "
            f"{counts['depends']} depend on what the paper leaves unstated and "
            f"{counts['undecided']} are undecided."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        tables = [
            {"study": title, "caption": caption, "rows": _json_rows(table)}
            for title, found in self.findings.items()
            for caption, table in found.tables.items()
        ]
        return {
            "rules": [rule.to_dict() for rule in self.rules],
            "claims": self.claims,
            "tables": tables,
            "sizes": self.sizes.model_dump(),
            "report": self.report,
        }

    def text_tables(self) -> Iterator[TextTable]:
        """Yield the claims behind each rule, and then the rest of each study."""
        for rule in self.rules:
            yield from _claim_table(f"Rule {rule.number}", rule.claims)
        for title, found in self.findings.items():
            yield from _study_tables(title, found)

    def page(self) -> Page:
        """Return the report."""
        page = Page("Nanoparticle Networks for Neuromorphic Computing, reproduced")
        page.text("The paper, by Mensing, van der Wiel and Heuer, gives three design rules.")
        for rule in self.rules:
            page.heading(rule.headline)
            for _, headers, rows in _claim_table("", rule.claims):
                page.table(headers, rows)
        page.heading("Method")
        page.text(HOW_JUDGED)
        page.text("Isolated means C_i = 0, and screened 0.28 aF. Drives are 2 thresholds high.")
        sizes = {name.replace("_", " "): value for name, value in self.sizes.model_dump().items()}
        page.facts(sizes, "Sizes (control range in thresholds, budgets in seconds a point)")
        for title, found in self.findings.items():
            page.heading(title)
            for caption, headers, rows in _study_tables("", found):
                page.table(headers, rows, caption)
            for note in found.notes:
                page.text(note)
            page.figures(found.figures)
        return page

    def __repr__(self) -> str:
        verdicts = "; ".join(f"rule {rule.number}: {rule.verdict}" for rule in self.rules)
        return f"<Reproduction: {verdicts}>"

    def _repr_html_(self) -> str:
        return self.page().html(fragment=True)


def _claim_table(title: str, claims: Sequence[Claim]) -> Iterator[TextTable]:
    if claims:
        yield TextTable(title, HEADERS, [line for claim in claims for line in claim.lines()])


def _study_tables(title: str, found: Findings) -> Iterator[TextTable]:
    yield from _claim_table(title, [claim for claim in found.claims if claim.rule is None])
    for caption, table in found.tables.items():
        yield TextTable(caption, list(table[0]), [[*map(_text, row.values())] for row in table])


def _text(cell: str | float | Estimate) -> str:
    if isinstance(cell, Estimate):
        return format_quantity(cell.value, "", cell.error)
    return cell if isinstance(cell, str) else f"{cell:.3g}"


def _json_rows(table: Table) -> list[dict[str, Any]]:
    return [
        {key: cell._asdict() if isinstance(cell, Estimate) else cell for key, cell in row.items()}
        for row in table
    ]
