"""Windows around beats that lie between samples."""

import numpy as np
from scipy import sparse, special

_HALF_TAPS = 5
_KAISER_BETA = 5.0


class BeatGrid:
    """Cuts a window at each start, and adds windows back, by windowed-sinc interpolation.

    ``paste`` is the transpose of ``cut``. What lies outside the signal counts as zero.
    """

    def __init__(self, starts: np.ndarray, length: int, n_samples: int):
        self.n_beats, self.length, self.n_samples = len(starts), length, n_samples
        first = np.floor(starts).astype(np.int32)
        taps = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1, dtype=np.int32)
        distance = taps - (starts - first)[:, None]
        window = special.i0(_KAISER_BETA * np.sqrt(1 - (distance / _HALF_TAPS) ** 2))
        kernel = (np.sinc(distance) * window).astype(np.float32)
        kernel /= kernel.sum(axis=1, keepdims=True)
        columns = (first[:, None] + np.arange(length, dtype=np.int32))[:, :, None] + taps
        values = kernel[:, None, :] * ((columns >= 0) & (columns < n_samples))
        rows = np.arange(0, columns.size + 1, len(taps), dtype=np.int32)
        self._matrix = sparse.csr_array(
            (values.ravel(), np.clip(columns, 0, n_samples - 1).ravel(), rows),
            shape=(self.n_beats * length, n_samples),
        )

    def cut(self, data: np.ndarray) -> np.ndarray:
        """(samples, channels) to (beats, length, channels)."""
        return (self._matrix @ data).reshape(self.n_beats, self.length, -1)

    def paste(self, epochs: np.ndarray) -> np.ndarray:
        return self._matrix.T @ epochs.reshape(self.n_beats * self.length, -1)

    def synthesise(self, weights: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
        """The sum of all beats, each its own mix (beats, k) of waveforms (k, length, channels)."""
        flat = waveforms.reshape(len(waveforms), -1)
        return self.paste(weights.astype(np.float32) @ flat.astype(np.float32))

    def correlate(self, weights: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Weighted sums of the windows, (k, length, channels)."""
        sums = weights.T.astype(np.float32) @ self.cut(data).reshape(self.n_beats, -1)
        return sums.reshape(len(sums), self.length, -1)
