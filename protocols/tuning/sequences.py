"""Tasks that need memory: XOR of successive bits, and NARMA-2.

A random sequence of symbols drives the input. Every readout is fitted on its first half and
scored on the second, and the closing measurements use a sequence that the search never played.

Much of NARMA-2 follows from the present input alone, so each score stands beside that of a
polynomial without memory.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from protocols.analysis.rows import entries
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import PAPER_ROLES, Roles
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.settings import Integer, Seconds, Seed, Voltage
from protocols.signals import Piecewise
from protocols.stimulus import Stimulus
from protocols.trace import Estimate
from protocols.tuning.task import Task, clears, rough_look
from protocols.units import Thresholds, format_quantity

# The closing sequence is longer, because its length sets the error of the published scores.
_FINAL_LENGTH = 4
# Successive NARMA errors are correlated over a few symbols, so errors come from blocks.
_BLOCK = 8
_RIDGE = 1e-6
# The present input enters NARMA-2 as a cube, so no function of it does better than a cubic.
_MEMORYLESS_POWERS = (1, 2, 3)
# Fitting three powers to few symbols costs the cubic up to this much, which is no memory.
_LEAST_GAIN = 0.01


class SequenceTask(Task):
    """Scored by R^2 on symbols that the readout was not fitted to: 1 is exact, 0 is the mean."""

    kind: Literal["temporal_xor", "narma2"]
    input_levels: tuple[Voltage, Voltage] = (Thresholds(-4.0), Thresholds(4.0))
    """The voltages of the lowest and the highest symbol."""
    symbol_time: Seconds = 10e-9
    symbols: Annotated[Integer, Field(ge=64, le=4096)] = 128
    samples_per_symbol: Annotated[Integer, Field(ge=1, le=16)] = 4
    optimise: Literal["raw", "readout"] = "raw"
    """Whose score the search raises: the mean output in a symbol, or a linear readout."""
    seed: Seed = 0

    default_evaluations: ClassVar[int] = 600

    def stimuli(
        self, capabilities: Capabilities, roles: Roles = PAPER_ROLES, *, final: bool
    ) -> list[Stimulus]:
        low, high = (capabilities.volts(level) for level in self.input_levels)
        if not low < high:
            raise InputError("task.input_levels: give the lower voltage first, then a higher one.")
        count = self.symbols * (_FINAL_LENGTH if final else 1)
        random = np.random.default_rng([self.seed, final])
        # Evenly spaced values reach both levels, so the symbols can be read back from the drive.
        symbols = random.permutation(np.linspace(0, 1, count))
        if self.kind == "temporal_xor":
            symbols = symbols.round()
        edges = np.arange(count * self.samples_per_symbol + 1) / self.samples_per_symbol
        edges *= self.symbol_time
        drive = Piecewise(edges[: -1 : self.samples_per_symbol], low + (high - low) * symbols)
        return [rough_look(capabilities, roles, drive, edges)]

    def score(self, points: Sequence[Point]) -> Estimate:
        return _determination(*self.prediction(points[0], self.optimise))

    def aim(self) -> float:
        return 0.8

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        cases = {
            "raw": (tuned, "raw"),
            "linear_readout": (tuned, "readout"),
            "untuned_raw": (untuned, "raw"),
            "untuned_linear_readout": (untuned, "readout"),
            "input_linear_readout": (tuned, "input"),
            "memoryless": (tuned, "memoryless"),
        }
        findings: dict[str, Any] = {"sequences_averaged": int(tuned[0].trace.weights.sum())}
        for name, (points, source) in cases.items():
            predicted, wanted = self.prediction(points[0], source)
            measures = {"score": _determination(predicted, wanted)}
            if self.kind == "temporal_xor":
                measures["accuracy"] = _block_mean((predicted > 0.5) == (wanted > 0.5))
            for measure, (value, error) in measures.items():
                findings |= {f"{name}_{measure}": value, f"{name}_{measure}_error": error}
        rival, _ = self.prediction(tuned[0], "memoryless")
        lead = _lead(*self.prediction(tuned[0], self.optimise), rival)
        verdict = {"beats_memoryless": clears(lead, _LEAST_GAIN)}
        return findings | entries("memory_gain", lead) | verdict

    def warnings(self, summary: Mapping[str, Any]) -> list[str]:
        if summary.get("beats_memoryless") is not False:
            return []
        chip, rival = (
            format_quantity(summary[key], "", summary[f"{key}_error"])
            for key in ("score", "memoryless_score")
        )
        return [
            f"The chip ({chip}) does not beat a cubic of the present input ({rival}), which has no "
            "memory, so this score shows none. Try a shorter `symbol_time`, or "
            'optimise = "readout".'
        ]

    def prediction(self, point: Point, source: str) -> tuple[Floats, Floats]:
        """Return the predicted and the wanted values for the second half of the sequence.

        `source` is "raw" (the mean current in each symbol, up to scale and offset), "readout"
        (a weighted sum of the symbol's samples), "input" (that sum on the drive instead) or
        "memoryless" (a cubic of the symbol itself).
        """
        drive = point.stimulus.drive.mean(point.stimulus.grid)
        samples = drive if source == "input" else point.trace.response
        features = samples.reshape(-1, self.samples_per_symbol)
        if source == "raw":
            features = features.mean(axis=1, keepdims=True)
        levels = drive[:: self.samples_per_symbol]
        symbols = (levels - levels.min()) / np.ptp(levels)
        if source == "memoryless":
            features = np.power.outer(symbols, _MEMORYLESS_POWERS)
        wanted = self._wanted(symbols)
        half = len(wanted) // 2
        features = features - features[:half].mean(axis=0)
        features /= features[:half].std() or 1.0
        seen = features[:half]
        normal = seen.T @ seen + _RIDGE * half * np.eye(seen.shape[1])
        weights = np.linalg.solve(normal, seen.T @ wanted[:half])
        return features[half:] @ weights + wanted[:half].mean(), wanted[half:]

    def _wanted(self, symbols: Floats) -> Floats:
        """Return the target of each symbol, in 0..1, of a sequence that repeats without end."""
        if self.kind == "temporal_xor":
            return np.abs(symbols - np.roll(symbols, 1)).round()
        outputs = [0.0, 0.0]
        # The first pass forgets the zeros that the recurrence starts from.
        for value in np.tile(symbols / 2, 2).tolist():
            last, before = outputs[-1], outputs[-2]
            outputs.append(0.4 * last + 0.4 * last * before + 0.6 * value**3 + 0.1)
        return np.array(outputs[-len(symbols) :])


def _block_mean(values: Floats) -> Estimate:
    blocks = values[: len(values) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
    return Estimate(float(values.mean()), float(blocks.std(ddof=1) / math.sqrt(len(blocks))))


def _determination(predicted: Floats, wanted: Floats) -> Estimate:
    """Return R^2; its error covers both the noise and the finite length of the sequence."""
    return _lead(predicted, wanted, np.full_like(wanted, wanted.mean()))


def _lead(predicted: Floats, wanted: Floats, rival: Floats) -> Estimate:
    """Return how far R^2 lies above a rival's, with an error that is paired by symbol."""
    gains = (rival - wanted) ** 2 - (predicted - wanted) ** 2
    spreads = (wanted - wanted.mean()) ** 2
    if not spreads.any():
        return Estimate(math.nan, math.nan)
    lead = float(gains.mean() / spreads.mean())
    return Estimate(lead, _block_mean(gains - lead * spreads).error / float(spreads.mean()))
