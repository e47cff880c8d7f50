"""Channels that would spoil the fits."""

import numpy as np
from scipy import fft

from bids_eegfmri.bcg.stretch import MIN_BEATS, typical_rr_s

_MAX_WINDOWS = 160
_FLAT_UV = 0.05
_MIN_CHANNELS = 8


def find_bad_channels(
    data: np.ndarray, picks: list[int], sfreq: float, beats_s: np.ndarray, usable: np.ndarray
) -> dict[int, str]:
    """Reasons by row of ``data`` (channels, samples), for flat and for noisy channels.

    Noisy means large and unlike every other channel, once the mean beat is gone. So neither an
    electrode on an artery nor a focus of discharges, which its neighbours share, is condemned.
    """
    locked = len(beats_s) >= MIN_BEATS
    length = min(round((0.9 * typical_rr_s(beats_s) if locked else 1.0) * sfreq), len(usable))
    starts = np.round(beats_s * sfreq).astype(int) if locked else np.arange(0, len(usable), length)
    starts = starts[(starts >= 0) & (starts + length <= len(usable))]
    starts = starts[[bool(usable[start : start + length].all()) for start in starts]]
    if len(starts) < 2:
        return {}
    starts = starts[:: -(-len(starts) // _MAX_WINDOWS)]
    kept = slice(2, round(2 * 40 * length / sfreq))
    spectra = np.array(
        [fft.dct(data[picks, s : s + length], norm="ortho")[:, kept] for s in starts]
    )
    spectra = spectra / length**0.5
    flat = np.percentile(np.linalg.norm(spectra, axis=2), 75, axis=0) < _FLAT_UV
    reasons = {picks[index]: "flat" for index in np.flatnonzero(flat)}
    alive = np.flatnonzero(~flat)
    if len(alive) < _MIN_CHANNELS:
        return reasons

    spectra = spectra[:, alive]
    if locked:
        spectra -= np.median(spectra, axis=0)
    sizes = np.linalg.norm(spectra, axis=2) + 1e-12
    # Windows count alike, so that one movement does not make all channels agree.
    scaled = spectra / np.median(sizes, axis=1)[:, None, None]
    rows = scaled.transpose(1, 0, 2).reshape(len(alive), -1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    likeness = np.abs(rows @ rows.T - np.eye(len(alive))).max(axis=1)
    size = np.percentile(sizes, 80, axis=0)
    own = size * np.sqrt(1 - np.minimum(likeness, 1) ** 2)
    noisy = (likeness < 0.5) & (size > 2.5 * np.median(size)) & (own > 5 * np.median(own))
    noisy |= size > 20 * np.median(size)
    for index in np.flatnonzero(noisy):
        reasons[picks[alive[index]]] = f"noisy ({size[index] / np.median(size):.0f} x the median)"
    return reasons
