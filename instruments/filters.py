"""A single-pole low-pass filter acting on sample means."""

import math

import numpy as np

from protocols.arrays import Floats


def low_pass(values: Floats, edges: Floats, bandwidth: float, start: Floats | None) -> Floats:
    """Return the sample means behind the filter, for an input that is constant in each sample.

    Parameters
    ----------
    values
        The input, with the samples on the last axis.
    edges
        Bounds of the samples, in s, from 0; they need not be evenly spaced.
    bandwidth
        The -3 dB frequency, in Hz.
    start
        The output at t = 0, with a last axis of length 1; None for the periodic steady state.
    """
    rate = 2 * math.pi * bandwidth
    widths = rate * np.diff(edges)
    uptake = -np.expm1(-widths)
    # y[k] = decay[k] y[k-1] + uptake[k] x[k], solved by doubling to avoid a loop over samples.
    ends, decay = values * uptake, np.exp(-widths)
    reach = 1
    while reach < len(widths):
        ends[..., reach:] += decay[reach:] * ends[..., :-reach]
        decay[reach:] = decay[reach:] * decay[:-reach]
        reach *= 2
    if start is None:
        start = ends[..., -1:] / -math.expm1(-rate * edges[-1])
    ends += decay * start
    begins = np.concatenate([np.broadcast_to(start, ends[..., :1].shape), ends[..., :-1]], axis=-1)
    lag = uptake / widths
    return values * (1 - lag) + begins * lag


def low_pass_smooth(values: Floats, period: float, bandwidth: float) -> Floats:
    """Return the steady state behind the filter, for evenly spaced samples of a smooth cycle."""
    count = values.shape[-1]
    frequencies = np.fft.rfftfreq(count, period / count)
    return np.fft.irfft(np.fft.rfft(values) / (1 + 1j * frequencies / bandwidth), count)


def noise_of_mean(widths: Floats, bandwidth: float | None) -> Floats:
    """Return the rms of the mean of filtered white noise over each width, per unit density."""
    if bandwidth is None:
        return 1 / np.sqrt(2 * widths)
    # The share of the variance that the filter leaves, and its limit for short samples.
    spans = 2 * math.pi * bandwidth * widths
    share = np.where(spans > 1e-6, 1 + np.expm1(-spans) / spans, spans / 2)
    return np.sqrt(share / (2 * widths))
