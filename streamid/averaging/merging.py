"""Merges samples into longer ones."""

import numpy as np

from streamid.averaging.samples import VOLTAGE, Samples


def merged(samples: Samples, seconds: float) -> Samples:
    """Return the means over spans of this length, which is a multiple of the samples' length.

    A span needs over half the frames that most spans have, and a meter needs over half of the span's frames.
    """
    if not len(samples):
        return samples
    samples = samples[np.argsort(samples.span[:, 0], kind="stable")]
    numbers, first, block = np.unique(
        np.floor(samples.span.mean(axis=1) / seconds), return_index=True, return_inverse=True
    )
    frames, heard = np.add.reduceat(samples.frames, first), (samples.count > 0) * samples.frames[:, None]
    heard_frames = np.add.reduceat(heard, first)
    has_mean = 2 * heard_frames > frames[:, None]
    weights = (heard / np.where(has_mean, heard_frames, np.inf)[block])[:, None]
    # A meter that keeps its own time turns from sample to sample, which would shrink its mean.
    voltages = samples.phasor[:, VOLTAGE::2]
    mean_voltages = np.add.reduceat(voltages * weights, first)[block]
    turns = np.exp(1j * np.angle(np.sum(mean_voltages * voltages.conj(), axis=1, keepdims=True)))
    samples = samples.times(turns)
    means = Samples(
        span=np.add.outer(numbers, [0, 1]) * seconds,
        frames=frames,
        count=(np.add.reduceat(samples.count, first) * has_mean).astype(np.int32),
        phasor=np.add.reduceat(samples.phasor * weights, first),
        covariance=np.add.reduceat(samples.covariance * weights[..., None, None] ** 2, first).astype(
            np.float32
        ),
    )
    return means[np.flatnonzero(2 * frames > np.median(frames))]
