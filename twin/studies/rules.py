"""The paper's three design rules, each judged by the claims that it rests on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from twin.studies import disorder, expressivity, frequency, memory
from twin.studies.claims import Claim, Findings

RuleVerdict = Literal[
    "holds", "holds where decided", "holds in part", "fails", "undecided", "not tested"
]

_RULES = {
    1: ("Work near the cutoff frequency", (frequency.TITLE,)),
    2: (
        "The screening length sets the kind of memory, and caps the gain from size",
        (memory.TITLE, expressivity.TITLE),
    ),
    3: ("Disorder always widens what the controls can do", (disorder.TITLE,)),
}


@dataclass(frozen=True)
class Rule:
    """One design rule; `missing` holds the titles of its studies that were not run."""

    number: int
    statement: str
    claims: list[Claim]
    missing: list[str]

    @property
    def verdict(self) -> RuleVerdict:
        """What its claims say together."""
        verdicts = {claim.verdict for claim in self.claims}
        if not verdicts:
            return "not tested"
        if "agrees" not in verdicts:
            return "fails" if "differs" in verdicts else "undecided"
        if verdicts & {"differs", "depends"}:
            return "holds in part"
        return "holds where decided" if "undecided" in verdicts or self.missing else "holds"

    @property
    def headline(self) -> str:
        """The rule and its verdict in one line."""
        lacking = f" (not run: {', '.join(self.missing)})" if self.missing else ""
        return f"Rule {self.number}. {self.statement}: {self.verdict}{lacking}."

    def to_dict(self) -> dict[str, Any]:
        """Return the rule as JSON values; its claims are those that carry its number."""
        return {
            "rule": self.number,
            "statement": self.statement,
            "verdict": self.verdict,
            "missing_studies": self.missing,
        }


def judge_rules(findings: Mapping[str, Findings]) -> list[Rule]:
    """Return the three rules, given the findings of some studies by their titles."""
    claims = [claim for found in findings.values() for claim in found.claims]
    return [
        Rule(
            number,
            statement,
            [claim for claim in claims if claim.rule == number],
            [title for title in titles if title not in findings],
        )
        for number, (statement, titles) in _RULES.items()
    ]
