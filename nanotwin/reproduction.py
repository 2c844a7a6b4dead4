"""The findings of several studies, as a table and a page."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nanotwin.report import Page
from twin.studies.claims import RULE, Findings
from twin.studies.runner import Sizes

HEADERS = ("Quantity", "Paper", "Read as", "Ours", "Verdict")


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
            f"Of {counts.total()} claims, {counts['agrees']} agree, {counts['differs']} differ "
            f"and {counts['undecided']} are undecided."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return {"claims": self.claims, "sizes": self.sizes.model_dump(), "report": self.report}

    def page(self) -> Page:
        """Return the report."""
        page = Page("Nanoparticle Networks for Neuromorphic Computing, reproduced")
        page.text(f"The paper is by Mensing, van der Wiel and Heuer. {self.tally} {RULE}")
        page.text("Isolated means C_i = 0, and screened 0.28 aF. Drives are 2 thresholds high.")
        sizes = {name.replace("_", " "): value for name, value in self.sizes.model_dump().items()}
        page.facts(sizes, "Sizes (control range in thresholds, budgets in seconds a point)")
        for title, found in self.findings.items():
            page.heading(title)
            page.table(HEADERS, [claim.cells() for claim in found.claims])
            for note in found.notes:
                page.text(note)
            page.figures(found.figures)
        return page

    def __repr__(self) -> str:
        return f"<Reproduction: {self.tally}>"

    def _repr_html_(self) -> str:
        return self.page().html(fragment=True)
