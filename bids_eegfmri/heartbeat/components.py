"""The EEG reduced to its leading spatial components."""

import numpy as np

from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat.matching import RATE_HZ
from bids_eegfmri.heartbeat.traces import band_pass

_PIECES = 40
_PIECE_S = 2.0
_BLOCK = 1 << 15


def leading_components(
    signal: Signal, picks: list[int], band_hz: tuple[float, float], most: int
) -> tuple[np.ndarray, float]:
    """Band-passed principal components (components, samples) and their reduced rate.

    They are learned from pieces spread over the run, each of one weight, so that a movement
    counts no more than a quiet moment. Channels that are flat or often wild are left out.
    """
    n_samples = signal.data.shape[1]
    step = max(1, round(signal.sfreq / RATE_HZ))
    length = min(round(_PIECE_S * signal.sfreq), n_samples)
    starts = np.linspace(0, n_samples - length, min(_PIECES, n_samples // length)).astype(int)
    pieces = np.stack([signal.data[picks, start : start + length] for start in starts])
    pieces = band_pass(pieces - pieces[..., :1], signal.sfreq, *band_hz)[..., ::step]
    sizes = pieces.std(axis=2, dtype=float)
    usual = np.median(sizes, axis=0)
    relative = sizes / (np.median(sizes, axis=1, keepdims=True) + 1e-12)
    wild = np.percentile(relative, 92, axis=0) > 4 * np.percentile(relative, 30, axis=0)
    usable = (usual > 1e-3) & ~wild
    if not usable.any():
        return np.zeros((0, 0), dtype=np.float32), signal.sfreq / step
    weights = usable / np.maximum(usual, np.median(usual[usable]))
    pieces = pieces * weights[:, None]
    pieces /= np.linalg.norm(pieces, axis=(1, 2), keepdims=True) + 1e-12
    flat = pieces.transpose(1, 0, 2).reshape(len(picks), -1)
    powers, vectors = np.linalg.eigh(flat @ flat.T)
    count = min(most, int((powers > 1e-6 * powers[-1]).sum()))
    unmixing = vectors[:, ::-1][:, :count].T * weights
    mixed = np.empty((count, n_samples), dtype=np.float32)
    offset = signal.data[picks, :1].astype(float)
    for start in range(0, n_samples, _BLOCK):
        block = slice(start, start + _BLOCK)
        mixed[:, block] = unmixing @ (signal.data[picks, block] - offset)
    rows = [band_pass(row, signal.sfreq, *band_hz)[::step].copy() for row in mixed]
    return np.stack(rows), signal.sfreq / step
