"""The outcome of a design, in words, as JSON values and as a twin file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nanotwin.report import Page, write_new
from protocols.analysis.rows import entries
from protocols.trace import Estimate
from protocols.units import format_quantity
from twin.design.candidate_run import CandidateRun
from twin.design.needs import (
    CUTOFF_FACTOR,
    LEAST_TRACE,
    MEMORY_TIME_FACTOR,
    RESISTANCE_RANGE,
)
from twin.design.rules import FINDINGS, JUNCTION_CAPACITANCE, PARTICLES
from twin.device import Twin
from twin.field import oxide_thickness_for


class Design:
    """A proposed network and what it did in simulation.

    Attributes
    ----------
    twin
        The network; the nearest one found if none meets the needs.
    meets_needs
        Whether it met all of them.
    """

    def __init__(
        self,
        trial: CandidateRun,
        networks_tried: int,
        layouts: Sequence[CandidateRun],
        workers: int | None,
    ) -> None:
        self.twin = Twin(trial.candidate.twin_settings(trial.needs), workers=workers)
        self.meets_needs = trial.meets_needs
        self._trial, self._needs, self._networks_tried = trial, trial.needs, networks_tried
        self._layouts = layouts
        substrate = trial.candidate.substrate_capacitance
        self._screening_length = self._oxide_thickness = math.inf
        if substrate:
            self._screening_length = math.sqrt(JUNCTION_CAPACITANCE / substrate)
            self._oxide_thickness = oxide_thickness_for(
                substrate, PARTICLES.radius, PARTICLES.gap, PARTICLES.permittivity
            )

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"{key}: {text}" for key, text in self.facts().items())])

    def _repr_html_(self) -> str:
        page = Page("Design")
        page.text(self.verdict)
        page.facts(self.facts())
        for note in self.notes:
            page.text(note)
        page.warnings(self.warnings)
        return page.html(fragment=True)

    @property
    def verdict(self) -> str:
        """Whether the needs are met, and if not, what falls short and what would help."""
        if self.meets_needs:
            return "This design meets the needs in simulation."
        opening = f"No design meets these needs ({self._networks_tried} simulated)."
        return " ".join([opening, *self._shortfalls(), *self._remedy()])

    @property
    def notes(self) -> list[str]:
        """What the twin showed of the paper's rules on frequency and disorder."""
        return list(FINDINGS)

    @property
    def warnings(self) -> list[str]:
        """What to know before relying on the design."""
        candidate, found = self._trial.candidate, list(dict.fromkeys(self._trial.warnings))
        width = candidate.lattice * (2 * PARTICLES.radius + PARTICLES.gap)
        if self._oxide_thickness > width / 2:
            found.append(
                "This C_i takes an oxide that is thick beside the lattice's width. Stray fields "
                "then give a lattice that stands alone a larger C_i: before making the chip, "
                "check it with oxide_thickness and field_solver = true."
            )
        if self._needs.memory == "persistent":
            found.append(
                "The twin has no cotunnelling and no drifting offset charges, both of which "
                "shorten a persistent memory on a chip."
            )
        return found

    def facts(self) -> dict[str, str]:
        """Return the design and its simulated figures as text."""
        trial, candidate = self._trial, self._trial.candidate
        oxide, disorder = "none: an insulating substrate", "none"
        if candidate.substrate_capacitance:
            oxide = (
                f"{self._oxide_thickness * 1e9:.0f} nm "
                f"(screening length {self._screening_length:.1f} particles)"
            )
        if candidate.contrast != 1:
            disorder = f"contrast {candidate.contrast:g} on a third of the junctions"
        facts = {
            "lattice": f"{candidate.lattice} x {candidate.lattice}",
            "substrate capacitance": f"{candidate.substrate_capacitance * 1e18:g} aF",
            "oxide thickness": oxide,
            "resistance": format_quantity(self._needs.resistance, "Ohm"),
            "disorder": disorder,
            "temperature": format_quantity(self._needs.temperature, "K"),
            "drive amplitude": f"{format_quantity(self._amplitude, 'V')} (2 thresholds)",
            "cutoff frequency": _text(trial.cutoff_frequency, "Hz"),
            "memory": trial.memory,
            "PPR plateau": _text(trial.plateau),
        }
        if trial.memory == "fading":
            facts["memory time"] = _text(trial.memory_time, "s")
        if self._needs.retention is not None:
            wait = format_quantity(self._needs.retention, "s")
            facts[f"PPR after {wait}"] = _text(trial.retained_ppr)
        if self._layouts:
            cutoffs = [layout.cutoff_frequency.value for layout in self._layouts]
            low, high = (_rounded(end(cutoffs), "Hz") for end in (min, max))
            facts["other disorder layouts"] = (
                f"{sum(layout.meets_needs for layout in self._layouts)} of {len(cutoffs)} meet "
                f"the needs; cutoffs {low} to {high}"
            )
        return facts

    def to_dict(self) -> dict[str, Any]:
        """Return the design in SI units, as `nanotwin design --json` prints it."""
        trial, disorder = self._trial, self.twin.description.network.disorder
        return {
            "verdict": self.verdict,
            "needs": self._needs.model_dump(),
            "lattice": trial.candidate.lattice,
            "substrate_capacitance": trial.candidate.substrate_capacitance,
            "oxide_thickness": self._oxide_thickness,
            "screening_length": self._screening_length,
            "resistance": self._needs.resistance,
            "disorder": disorder.model_dump() if disorder else None,
            "amplitude": self._amplitude,
            **_figures(trial),
            "other_layouts": [_figures(layout) for layout in self._layouts],
            "networks_tried": self._networks_tried,
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def save(self, path: Path | str) -> Path:
        """Write the twin file, with the figures as comments. An existing file is refused."""
        comments = "".join(f"# {line}\n" for line in repr(self).splitlines())
        return write_new(path, f"{comments}\n{self.twin.description.to_toml()}")

    @property
    def _amplitude(self) -> float:
        return 2 * self.twin.electrostatics.threshold

    def _shortfalls(self) -> list[str]:
        trial, needs = self._trial, self._needs
        cutoff_miss, memory_time_miss = trial.misses
        found = []
        if cutoff_miss > 1:
            found.append(
                f"a cutoff of {_text(trial.cutoff_frequency, 'Hz')}, not within a factor of "
                f"{CUTOFF_FACTOR} of {format_quantity(needs.frequency, 'Hz')}"
            )
        if trial.memory != needs.memory:
            found.append(f"a memory that is {trial.memory}, not {needs.memory}")
        elif not trial.has_wanted_memory:
            found.append(f"a memory whose PPR does not stay below -{LEAST_TRACE}")
        elif memory_time_miss > 1:
            found.append(
                f"a memory time of {_text(trial.memory_time, 's')}, not surely within a factor "
                f"of {MEMORY_TIME_FACTOR} of {format_quantity(needs.fading_time, 's')}"
            )
        return [f"The nearest has {', and '.join(found)}."]

    def _remedy(self) -> list[str]:
        trial, needs = self._trial, self._needs
        if not trial.has_wanted_memory:
            return ["Try a lower temperature."] if needs.memory == "persistent" else []
        if trial.misses[0] <= 1:
            return ["Cutoff and memory time both follow the lattice size, so one limits the other."]
        # Resistance rescales every time exactly.
        resistance = needs.resistance * trial.cutoff_frequency.value / needs.frequency
        if not RESISTANCE_RANGE[0] <= resistance <= RESISTANCE_RANGE[1]:
            return ["No junction resistance that the model allows would move its cutoff that far."]
        return [
            f"A junction resistance of {_rounded(resistance, 'Ohm')} would move its cutoff there, "
            "and rescale its memory time alike."
        ]


def _figures(trial: CandidateRun) -> dict[str, Any]:
    return {
        "meets_needs": trial.meets_needs,
        **entries("cutoff_frequency", trial.cutoff_frequency),
        "memory": trial.memory,
        **entries("memory_time", trial.memory_time),
        **entries("plateau", trial.plateau),
        **entries("retained_ppr", trial.retained_ppr),
    }


def _text(estimate: Estimate, unit: str = "") -> str:
    return format_quantity(estimate.value, unit, estimate.error)


def _rounded(value: float, unit: str) -> str:
    return format_quantity(float(f"{value:.2g}"), unit)
