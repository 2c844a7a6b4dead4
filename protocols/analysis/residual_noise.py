"""The errors of a fit from its residuals, for a trace too short to be cut into repeats.

The noise that matters is that near each harmonic, which can be far from the scatter of single
samples: an amplifier is slower than the scope, and 1/f noise is strongest at the fundamental.
"""

import math

import numpy as np

from protocols.analysis.raw_fit import Fit, solve
from protocols.arrays import Floats

_MIN_FREEDOM = 4
# In units of the drive's frequency: where slow noise equals white noise, or the noise rolls off.
_CORNERS = np.array([0.5, 1.5, 4.0, 12.0, 100.0])


def covariance_of_terms(fit: Fit, periods: float) -> Floats | None:
    """Return the covariance of the response's terms; None if too few residuals are left.

    Cosine components of stationary noise are nearly independent. Each of several shapes of the
    noise spectrum is weighed by how well it explains those of the residuals in the band of the
    harmonics (its restricted likelihood).
    """
    from scipy.fft import dct

    design = dct(fit.design, norm="ortho")
    band = min(design.shape[1], round(fit.signal * max(periods, 2.0)) + len(design) - fit.signal)
    residuals = dct(fit.residuals, norm="ortho")[:band]
    # The directions in which the fit has absorbed noise tell nothing about it.
    _, sizes, axes = np.linalg.svd(design[:, :band], full_matrices=False)
    absorbed = axes[sizes > 1e-3 * sizes[0]]
    freedom = band - len(absorbed)
    if freedom < _MIN_FREEDOM:
        return None
    shapes, priors = _spectra((np.arange(design.shape[1]) + 0.5) / (2 * periods))
    if periods < 2:
        # The fit leaves no residuals near the fundamental, so only clear evidence counts.
        priors[0] *= 10
    scores, levels = np.log(priors), np.zeros(len(shapes))
    for index, shape in enumerate(shapes[:, :band]):
        gram = (absorbed / shape) @ absorbed.T
        left = residuals - np.linalg.solve(gram, absorbed @ (residuals / shape)) @ absorbed
        squares = max(float(left @ (left / shape)), 1e-200)
        volume = np.log(shape).sum() + np.linalg.slogdet(gram)[1]
        scores[index] -= (volume + freedom * math.log(squares)) / 2
        # Two fewer degrees of freedom give the variance of Student's distribution.
        levels[index] = squares / (freedom - 2)
    chances = np.exp(scores - scores.max())
    weights = solve(fit.gram, design)[: fit.signal]
    # A plain mean would be ruled by steep shapes that few residuals cannot rule out.
    spectrum = np.exp(chances @ np.log(levels[:, np.newaxis] * shapes) / chances.sum())
    return (weights * spectrum) @ weights.T


def _spectra(frequency: Floats) -> tuple[Floats, Floats]:
    """Return white, 1/f, 1/f^2 and low-passed spectra, and how likely each is beforehand."""
    ratios = _CORNERS[:, np.newaxis] / frequency
    shapes = np.vstack([np.ones_like(frequency), 1 + ratios, 1 + ratios**2, 1 / (1 + ratios**-2)])
    return shapes, np.append(1.0, np.repeat([1.0, 0.3, 0.7], len(_CORNERS)) / len(_CORNERS))
