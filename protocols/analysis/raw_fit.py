"""Least squares on one stretch of a raw trace: the response, a drift and some sines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from protocols.analysis.raw import Stretch
from protocols.arrays import Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """A least-squares fit of one stretch.

    Attributes
    ----------
    design
        One row for each term: the response's `signal` rows, then `drift` Legendre polynomials from
        the first degree, then a sine and a cosine at each of the `frequencies` (Hz), then any
        rows that let the mains frequency move.
    """

    stretch: Stretch
    design: Floats
    gram: Floats
    terms: Floats
    signal: int
    drift: int = 0
    frequencies: tuple[float, ...] = ()

    @classmethod
    def of(cls, stretch: Stretch, design: Floats, signal: int, drift: int = 0) -> Self:
        """Return the fit of the response and the drift alone."""
        gram = design @ design.T
        return cls(stretch, design, gram, solve(gram, design @ stretch.values), signal, drift)

    @property
    def residuals(self) -> Floats:
        """What the fit leaves of each bin."""
        return self.stretch.values - self.terms @ self.design

    @property
    def variances(self) -> Floats:
        """The variance of each term under white noise of unit variance."""
        return np.diag(solve(self.gram, np.eye(len(self.gram))))

    def with_rows(self, rows: Floats) -> Self:
        """Return the fit with further terms."""
        design, cross = np.vstack([self.design, rows]), self.design @ rows.T
        gram = np.block([[self.gram, cross], [cross.T, rows @ rows.T]])
        terms = solve(gram, design @ self.stretch.values)
        return replace(self, design=design, gram=gram, terms=terms)

    def with_lines(self, frequencies: Sequence[float]) -> Self:
        """Return the fit with sines at further frequencies, in Hz."""
        if not frequencies:
            return self
        wider = self.with_rows(sines(self.stretch.time, frequencies))
        return replace(wider, frequencies=(*self.frequencies, *frequencies))

    @property
    def line_terms(self) -> Floats:
        """The sine and cosine amplitudes of each line in the bins; shape (lines, 2)."""
        return self.terms[self.signal + self.drift :][: 2 * len(self.frequencies)].reshape(-1, 2)

    def drift_at(self, time: Floats) -> Floats:
        """Return the fitted drift, whose mean over the stretch is zero."""
        terms = np.append(0.0, self.terms[self.signal : self.signal + self.drift])
        return legendre.legval(_position(self.stretch, time), terms)

    def mains_at(self, time: Floats) -> Floats:
        """Return the fitted pick-up as single samples hold it."""
        total = np.zeros(len(time))
        for frequency, terms in zip(self.frequencies, self.line_terms, strict=True):
            total += terms @ sines(time, [frequency]) / self.stretch.droop(frequency)
        return total


def solve(gram: Floats, moments: Floats) -> Floats:
    """Solve normal equations; terms that the data cannot tell apart get a huge variance."""
    size = gram.shape[-1]
    ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1)[..., np.newaxis, np.newaxis] / size
    return np.linalg.solve(gram + ridge * np.eye(size), moments).astype(float, copy=False)


def sines(time: Floats, frequencies: Sequence[float]) -> Floats:
    """Return a sine and a cosine row for each frequency."""
    angles = 2 * math.pi * np.outer(frequencies, time)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * len(angles), len(time))


def _position(stretch: Stretch, time: Floats) -> Floats:
    """Return times on the scale on which the stretch runs from -1 to 1."""
    return (2 * time - stretch.time[0] - stretch.time[-1]) / stretch.duration


def polynomials(stretch: Stretch, degree: int) -> Floats:
    """Return the rows that describe a drift of up to some degree."""
    return np.asarray(legendre.legvander(_position(stretch, stretch.time), degree).T[1:], float)
