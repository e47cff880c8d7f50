"""The spectrum against which changes of the artifact are measured, and its steady lines."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.gradient.algebra import power
from bids_eegfmri.gradient.epochs import Epochs

_LOWEST_HZ = 30.0


@dataclass(frozen=True)
class Background:
    """``gain`` flattens the noise above 30 Hz, per harmonic, and ``scale`` is its size per channel.

    ``lines`` are the harmonics near the mains or the helium pump, which are not the artifact's.
    """

    gain: np.ndarray
    scale: np.ndarray
    lines: np.ndarray


def measure_background(
    deviations: np.ndarray,
    steady: np.ndarray,
    template: np.ndarray,
    epochs: Epochs,
    slice_period_s: float | None,
    mains_hz: tuple[float, ...],
) -> Background:
    """``deviations`` are the volumes' spectra less the mean of the ``steady`` ones."""
    hz = epochs.hz
    rows = np.flatnonzero(steady)
    pairs = np.arange(len(rows) - 1)[:: -(-len(rows) // 24)]
    first, second = deviations[rows[pairs]], deviations[rows[pairs + 1]]
    variance = np.median(power(second - first), axis=0) + 1e-20
    lowest_hz = min(_LOWEST_HZ, 0.15 * epochs.sfreq)
    scale = np.sqrt(np.median(variance[:, hz > lowest_hz], axis=1))[:, None]
    level = (variance / scale**2).mean(axis=0)
    floor = ndimage.median_filter(level, 2 * round(4 / hz[1]) + 1, mode="nearest")
    # Above the anti-alias filter's edge the noise fades, but so does the model's accuracy.
    edge = np.searchsorted(hz, 0.4 * epochs.sfreq)
    floor[edge:] = np.maximum(floor[edge:], floor[edge - 1])
    level = np.maximum(level, 2 * (np.median(power(first), axis=0) / scale**2).mean(axis=0))
    artifact = power(template / scale).mean(axis=0)
    modulation = _modulation(np.maximum(level - floor, 0), artifact, hz, slice_period_s)
    lines = (level > 2 * floor + modulation) & (hz > 0.8 * lowest_hz)
    gain = np.sqrt(floor) / np.where(lines, level, floor)
    for line_hz in mains_hz:
        apart_hz = np.abs(hz - line_hz * np.maximum(np.round(hz / line_hz), 1))
        gain *= np.clip(apart_hz - 0.4, 0, 1)
        lines |= apart_hz < max(0.3, 0.6 * hz[1])
    gain *= np.sin(np.pi / 2 * np.clip(2 * hz / lowest_hz - 1.6, 0, 1)) ** 2
    return Background(gain.astype(np.float32), scale.astype(np.float32), lines)


def _modulation(
    excess: np.ndarray, artifact: np.ndarray, hz: np.ndarray, slice_period_s: float | None
) -> np.ndarray:
    """The most that changes of the artifact could add: they show around all slice harmonics."""
    near = ndimage.maximum_filter1d(artifact, 3)
    if slice_period_s is None or hz[-1] * slice_period_s < 4:
        return 0.01 * near
    centres_hz = np.arange(1, int(hz[-1] * slice_period_s) + 1) / slice_period_s
    sizes = np.interp(centres_hz, hz, near) + 1e-20
    own = np.clip(np.round(hz * slice_period_s).astype(int) - 1, 0, len(sizes) - 1)
    strongest = np.argsort(sizes)[-5:]
    around = np.interp(
        centres_hz[strongest, None] + hz - centres_hz[own], hz, ndimage.maximum_filter1d(excess, 3)
    )
    return 10 * np.median(around / sizes[strongest, None], axis=0) * sizes[own]
