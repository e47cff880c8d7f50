"""The mean beat above the band of the beat model, where only the sharpest pulses reach."""

import numpy as np
from scipy import ndimage

from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.filters import bandpass, row_power, smooth
from bids_eegfmri.bcg.stretch import typical_rr_s
from bids_eegfmri.bcg.waveforms import Tiles

_RISE_HZ = (42.0, 47.0)
_LEAD_S = 0.08
_MIN_BEATS = 24
_N_SHUFFLES = 8
_NOISE_MARGIN = 3.0
_PROOF = 8.0
_OUTLIER_POWER = 4.0


def fast_mean_beat(
    data: np.ndarray, sfreq: float, beats_s: np.ndarray, usable: np.ndarray
) -> np.ndarray | None:
    """What repeats with each beat above 45 Hz, in cleaned data; None if nothing does.

    By time and frequency, the mean is kept as far as it exceeds means with random signs.
    """
    if len(beats_s) < _MIN_BEATS:
        return None
    fast = bandpass(data, sfreq, _RISE_HZ)
    power = smooth(row_power(fast), 0.5 * sfreq)
    limit = _OUTLIER_POWER * np.median(power[usable]) + 1e-20
    trust = (usable * limit / np.maximum(power, limit)).astype(np.float32)[:, None]
    length = round(0.9 * typical_rr_s(beats_s) * sfreq)
    grid = BeatGrid((beats_s - _LEAD_S) * sfreq, length, len(data))
    signs = np.random.default_rng(0).choice([-1, 1], (len(beats_s), 1 + _N_SHUFFLES))
    signs[:, 0] = 1
    counts = grid.correlate(signs[:, :1], trust)
    tiles = Tiles(length, sfreq)
    means = tiles.forward(grid.correlate(signs, fast * trust) / np.maximum(counts, 1))
    powers = ndimage.gaussian_filter(np.abs(means) ** 2, (0, 0.7, 1.5, 0))
    chance = powers[1:].mean(axis=0) + 1e-20
    shared = np.mean(powers[0] / chance, axis=2, keepdims=True)
    # Mains hum is the same in all channels, and averages out no more surely than in one.
    if shared.max() < _PROOF:
        return None
    # The pulse is in most channels at once; a channel alone exceeds chance now and then.
    gains = (shared > _NOISE_MARGIN) * np.maximum(1 - chance / (powers[0] + 1e-20), 0)
    return grid.synthesise(signs[:, :1], tiles.inverse(means[:1] * gains))
