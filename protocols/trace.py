"""What a device measured, in a form from which any metric gets an honest error."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.observables import Observable

MAX_BATCHES = 32
"""Repeats are pooled into at most this many batches, so memory does not grow with them."""

MEMBERS = "members"
"""The detail of a fitted twin's trace: its batches come in pairs from so many different models."""


class Estimate(NamedTuple):
    """A value and its standard error: floats, or arrays of one shape. NaN means unknown."""

    value: Any
    error: Any


@dataclass(frozen=True, eq=False)
class Trace:
    """The response to one stimulus, averaged onto one cycle.

    Attributes
    ----------
    edges
        Bounds of the samples, in s; shape (samples + 1,).
    drive
        Mean input voltage in each sample, in V at the chip.
    batches
        For each observable, the means of independent groups of repeats: shape (batches, samples),
        or (batches, samples, particles). Current is positive from the network into the output.
    weights
        The number of cycles behind each batch.
    temperature
        As measured or simulated, in K; None if unknown.
    cost
        The effort spent, in s. A twin counts its steps, so that a budget is reproducible.
    resolution
        The mean current of one counted electron, in A; 0 if the device does not count.
    warnings
        What a reader of the result must know, as whole sentences.
    details
        JSON values on how it was taken, such as instrument settings or the time compression.
    """

    edges: Floats
    drive: Floats
    batches: Mapping[Observable, Floats]
    weights: Floats
    temperature: float | None = None
    cost: float = 0.0
    resolution: float = 0.0
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def time(self) -> Floats:
        """The centre of each sample, in s."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def quantity(self) -> Observable:
        """What was read at the output: its current or its voltage."""
        return Observable.VOLTAGE if Observable.VOLTAGE in self.batches else Observable.CURRENT

    @property
    def response(self) -> Floats:
        """The mean of `quantity` in each sample, in A or V."""
        return self.mean(self.quantity)

    @property
    def response_error(self) -> Floats:
        """The standard error of each sample. Neighbours are correlated: see `estimate`."""
        return self.estimate(lambda response: response).error

    @property
    def current(self) -> Floats:
        """The mean output current in each sample, in A."""
        return self.mean(Observable.CURRENT)

    @property
    def current_error(self) -> Floats:
        """The standard error of each sample, in A. Neighbours are correlated: see `estimate`."""
        return self.estimate(lambda current: current, Observable.CURRENT).error

    def mean(self, observable: Observable | str | None = None) -> Floats:
        """Return the mean of an observable over all repeats; by default of `quantity`."""
        batches = self._batches_of(observable)
        # This is np.average without its checks, which a map would pay for at every point.
        weights = self.weights.reshape(-1, *[1] * (batches.ndim - 1))
        return (batches * weights).sum(axis=0) / self.weights.sum()

    def replicas(self, observable: Observable | str | None = None) -> Floats:
        """Return the jackknife replicas: the mean with each batch left out in turn."""
        batches, mean = self._batches_of(observable), self.mean(observable)
        if len(batches) < 2:
            return mean[np.newaxis]
        leverage = self.weights / (self.weights.sum() - self.weights)
        return mean + (mean - batches) * leverage.reshape(-1, *[1] * mean.ndim)

    def estimate(
        self, metric: Callable[[Floats], Any], observable: Observable | str | None = None
    ) -> Estimate:
        """Return a metric of the mean and its jackknife error.

        `metric` must accept extra leading axes, since it is given all replicas at once.
        """
        replicas = np.asarray(metric(self.replicas(observable)))
        return Estimate(metric(self.mean(observable)), jackknife_error(replicas))

    def merged(self, other: "Trace") -> "Trace":
        """Return the weighted mean of two independent traces of the same cycle."""
        weights = np.concatenate([self.weights, other.weights])
        # Models disagree however long they are averaged, so each keeps its own batches.
        most = len(self.weights) if MEMBERS in self.details else MAX_BATCHES
        pooled = {
            name: pool(np.vstack([values, other.batches[name]]), weights, dealt=True, most=most)
            for name, values in self.batches.items()
        }
        share = float(other.weights.sum() / weights.sum())
        resolutions = (self.resolution, other.resolution)
        return replace(
            other,
            drive=self.drive + share * (other.drive - self.drive),
            batches={name: means for name, (means, _) in pooled.items()},
            weights=pooled[self.quantity][1],
            cost=self.cost + other.cost,
            resolution=1 / sum(1 / step for step in resolutions) if all(resolutions) else 0.0,
            warnings=tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    def without_disagreement(self) -> "Trace":
        """Return the same mean with only the scatter that longer averaging can reduce."""
        if MEMBERS not in self.details:
            return self
        batches = {}
        for name, values in self.batches.items():
            of_member = (values[::2] + values[1::2]).repeat(2, axis=0) / 2
            batches[name] = values - of_member + self.mean(name)
        return replace(self, batches=batches)

    def _batches_of(self, observable: Observable | str | None) -> Floats:
        for name, values in self.batches.items():
            if name == (observable or self.quantity):
                return values
        raise InputError(f"This trace holds {', '.join(self.batches)}, but no {observable}.")


def jackknife_error(replicas: Floats) -> Any:
    """Return the standard error from leave-one-out replicas on axis 0; NaN from a single one."""
    count = len(replicas)
    # Shifting first makes the error of equal replicas exactly zero.
    spread = np.std(replicas - replicas[0], axis=0)
    return spread * (np.sqrt(count - 1) if count > 1 else np.nan)


def pool(
    repeats: Floats, weights: Floats, *, dealt: bool = False, most: int = MAX_BATCHES
) -> tuple[Floats, Floats]:
    """Return at most `most` weighted means of the rows of `repeats`, with their weights.

    Neighbours are pooled, so that slow noise shows in the scatter. With `dealt`, rows go to the
    batches in turn, which keeps those equally heavy when later rows weigh more.
    """
    if len(repeats) <= most:
        return repeats, weights
    rows = np.arange(len(repeats))
    batch = rows % most if dealt else rows * most // len(rows)
    hands = [np.flatnonzero(batch == number) for number in range(most)]
    shaped = weights.reshape(-1, *[1] * (repeats.ndim - 1))
    totals = np.array([weights[hand].sum() for hand in hands])
    sums = np.array([(repeats[hand] * shaped[hand]).sum(axis=0) for hand in hands])
    return sums / totals.reshape(-1, *shaped.shape[1:]), totals
