"""Joint least squares for the waveforms of overlapping beats, shrunk to what exceeds the EEG."""

import numpy as np
from scipy import fft, linalg, ndimage

from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.noise import whitener

START_S = -0.3
_TILE_S = 0.24
_NOISE_MARGIN = 1.8


def window_length(rr_s: float, sfreq: float) -> int:
    """A beat rings on into the next; a slow one needs a window as long as its interval."""
    return round((max(1.2, rr_s) - START_S) * sfreq)


class Tiles:
    """A short-time Fourier transform along the second axis of (k, length, channels)."""

    def __init__(self, length: int, sfreq: float):
        self.length = length
        self.hop = max(round(_TILE_S * sfreq / 2), 2)
        size = 2 * self.hop
        self.window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)[:, None]
        self.n_tiles = -(-length // self.hop) + 1

    def forward(self, data: np.ndarray) -> np.ndarray:
        """(k, tiles, frequencies, channels)."""
        padded = np.pad(data, ((0, 0), (self.hop, self.n_tiles * self.hop - self.length), (0, 0)))
        halves = padded.reshape(len(data), self.n_tiles + 1, self.hop, -1)
        return fft.rfft(np.concatenate([halves[:, :-1], halves[:, 1:]], 2) * self.window, axis=2)

    def inverse(self, tiles: np.ndarray) -> np.ndarray:
        frames = fft.irfft(tiles, axis=2) * self.window
        joined = frames[:, :-1, self.hop :] + frames[:, 1:, : self.hop]
        return joined.reshape(len(tiles), -1, tiles.shape[3])[:, : self.length]

    def noise_power(self, data: np.ndarray, unmix: np.ndarray) -> np.ndarray:
        """The mean power (frequencies, channels) of a continuous signal's tiles."""
        size = 2 * self.hop
        frames = data[: len(data) // size * size].reshape(-1, size, data.shape[1])
        frames = frames[:: 1 + len(frames) // 800] @ unmix
        return np.mean(np.abs(fft.rfft(frames * self.window, axis=1)) ** 2, axis=0)


class WaveformSolver:
    """One step towards the waveforms, given each beat's weights.

    The normal equations are block Toeplitz if no sample is missing. Missing and down-weighted
    samples are filled from the model so far, so steps are repeated. The solution is shrunk in
    the coordinates in which its error looks like the EEG itself: by map, time and frequency,
    a tile is kept as far as it stands above the EEG's power in such a tile.
    """

    def __init__(
        self,
        grid: BeatGrid,
        sfreq: float,
        beat_weights: np.ndarray,
        sample_weights: np.ndarray,
        n_good: int,
        uncertainty: np.ndarray | None = None,
    ):
        """``uncertainty`` is the posterior covariance of the beat weights, summed over beats."""
        self.grid, self.sfreq, self.n_good = grid, sfreq, n_good
        self.beat_weights, self.sample_weights = beat_weights, sample_weights[:, None]
        self.tiles = Tiles(grid.length, sfreq)
        coverage = np.clip(grid.cut(self.sample_weights).mean(axis=(1, 2)), 0, 1)
        self.gram = _gram(grid, beat_weights * np.sqrt(coverage)[:, None])
        n_columns, length = beat_weights.shape[1], grid.length
        times_s = START_S + np.arange(length) / sfreq
        # A steady rhythm cannot tell one beat's tail from the next one's start: prefer the start.
        knots_s = (START_S, -0.05, times_s[-1] - 0.45, times_s[-1])
        ridge = (0.01 + 1e-4 * grid.n_beats) * np.exp(np.interp(times_s, knots_s, (4, 0, 0, 4)))
        system = self.gram.copy()
        system[np.diag_indices_from(system)] += np.tile(ridge, n_columns)
        if uncertainty is not None:
            lags = np.arange(length)
            system.reshape(n_columns, length, n_columns, length)[:, lags, :, lags] += uncertainty
        self.factor = linalg.cholesky(system.T, overwrite_a=True, check_finite=False)

    def step(self, residual: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
        """Better waveforms (k, length, channels), from the present ones and what they leave."""
        weighted = residual * self.sample_weights
        sums = self.grid.correlate(self.beat_weights, weighted)
        sums += (self.gram @ waveforms.reshape(len(self.gram), -1)).reshape(sums.shape)
        estimate = self._solve(sums, "T")
        # A few waveform samples per second of data have been fitted, and took EEG with them.
        n_seen = float(self.sample_weights.sum())
        inflation = len(residual) / max(n_seen - 0.5 * len(self.gram), 0.3 * n_seen)

        good = slice(self.n_good)
        white = whitener(weighted[:, good], self.sfreq)
        flat = estimate[:, :, good].reshape(-1, self.n_good) @ white
        rotation = np.linalg.eigh((flat.T @ flat).astype(np.float64))[1].astype(np.float32)
        others = np.eye(residual.shape[1] - self.n_good, dtype=np.float32)
        self._unmix = linalg.block_diag(white @ rotation, others)
        self._mix = linalg.block_diag(rotation.T @ np.linalg.inv(white), others)
        tiles = self.tiles.forward(estimate @ self._unmix)
        noise = self.tiles.noise_power(weighted, self._unmix) * inflation + 1e-20
        ratio = np.abs(tiles) ** 2 / noise
        # The lesser of two neighbourhoods: the wide one overrules lone peaks of noise.
        near = ndimage.gaussian_filter(ratio, (0, 0.5, 0.5, 0))
        wide = ndimage.gaussian_filter(ratio, (0, 1.5, 1.5, 0))
        self._gains = 1 - _NOISE_MARGIN / np.maximum(np.minimum(near, 1.2 * wide), _NOISE_MARGIN)
        return self._solve(self.tiles.inverse(tiles * self._gains) @ self._mix, "N")

    def respond(self, signal: np.ndarray) -> np.ndarray:
        """What a further signal in the good channels would have added to the last step."""
        good = slice(self.n_good)
        sums = self.grid.correlate(self.beat_weights, signal * self.sample_weights)
        tiles = self.tiles.forward(self._solve(sums, "T") @ self._unmix[good, good])
        shrunk = self.tiles.inverse(tiles * self._gains[..., good]) @ self._mix[good, good]
        return self._solve(shrunk, "N")

    def _solve(self, values: np.ndarray, transpose: str) -> np.ndarray:
        flat = values.reshape(len(self.factor), -1).astype(np.float32)
        solved = linalg.solve_triangular(self.factor, flat, trans=transpose, check_finite=False)
        return solved.reshape(values.shape)


def _gram(grid: BeatGrid, weights: np.ndarray) -> np.ndarray:
    """Products of the weighted pulse trains at all pairs of lags, (k * length, k * length)."""
    n_columns, length = weights.shape[1], grid.length
    pulses = np.zeros((n_columns, length, n_columns), np.float32)
    pulses[:, 0] = np.eye(n_columns)
    ahead = grid.correlate(weights, grid.synthesise(weights, pulses))
    both = np.concatenate([ahead[:, :0:-1].transpose(2, 1, 0), ahead], axis=1).transpose(0, 2, 1)
    toeplitz = np.lib.stride_tricks.sliding_window_view(both[:, :, ::-1], length, axis=2)
    return toeplitz[:, :, ::-1].transpose(0, 2, 1, 3).reshape(n_columns * length, -1).copy()
