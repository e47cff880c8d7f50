"""Regression on carbon wire loops, which see the movement and none of the brain."""

import numpy as np
from scipy import linalg, ndimage

from bids_eegfmri.bcg.filters import bandpass, row_power, smooth
from bids_eegfmri.bcg.noise import relative_power
from bids_eegfmri.bcg.stretch import Fit, Stretch

_PUBLISHED_LAGS_S = (-0.012, 0.0, 0.012)
_LAGS_S = (-0.064, -0.04, -0.024, -0.016, -0.008, -0.004, 0.0)
_BLOCK_S = 2.0
_RIDGES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
# How far a local correction looks, in blocks, and how hard it is drawn to the run's fit.
_REACHES = (2.0, 6.0, 25.0)
_PRIORS = (0.02, 0.3)
_MIN_GAIN = 0.005


def _lagged(loops: np.ndarray, lags: np.ndarray) -> np.ndarray:
    margin = int(np.abs(lags).max())
    padded = np.pad(loops, ((margin, margin), (0, 0)), mode="edge")
    return np.hstack([padded[margin + lag : margin + lag + len(loops)] for lag in lags])


def fit_loops(stretch: Stretch, window_s: float) -> Fit:
    """Windowed least squares on the loops (Abbott et al. 2015, appendix).

    The paper's windows abut and have no lags. Ours overlap by half under a Hann taper, so that
    the fit has no steps, and each loop enters at three lags. Bad spans weigh next to nothing.
    """
    sfreq, n_samples = stretch.sfreq, len(stretch.data)
    lags = np.round(np.array(_PUBLISHED_LAGS_S) * sfreq).astype(int)
    design = _lagged(bandpass(stretch.loops, sfreq, (0.3, 0.7)), lags).astype(np.float64)
    hop = max(round(window_s * sfreq / 2), 1)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2
    trust = np.where(stretch.usable, 1.0, 1e-6)

    def estimate(signal: np.ndarray) -> np.ndarray:
        artifact = np.zeros_like(signal)
        for start in range(-hop, n_samples, hop):
            rows = slice(max(start, 0), min(start + 2 * hop, n_samples))
            # At the ends, fit on a whole window nonetheless.
            first = int(np.clip(start, 0, max(n_samples - 2 * hop, 0)))
            window = slice(first, first + 2 * hop)
            centre = np.average(design[window], axis=0, weights=trust[window])
            weighted = (design[window] - centre).T * trust[window]
            gram = weighted @ (design[window] - centre)
            gram += (1e-4 * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
            fitted = design[rows] @ np.linalg.solve(gram, weighted @ signal[window])
            artifact[rows] += fitted * taper[rows.start - start : rows.stop - start, None]
        return artifact

    artifact = estimate(bandpass(stretch.data, sfreq, (0.3, 0.7)))
    return Fit(
        artifact, artifact, estimate, {"loops": stretch.loops.shape[1], "window_s": window_s}
    )


class LoopRegression:
    """Lagged ridge regression over the run, with local corrections if they predict better.

    Every choice is made on blocks of two seconds that were left out of the fit, "no regression"
    among them. Signals are tilted, and their mean beats have been taken out.
    """

    def __init__(
        self, data: np.ndarray, loops: np.ndarray, sfreq: float, n_good: int, mask: np.ndarray
    ):
        self.size = round(min(_BLOCK_S * sfreq, mask.sum() / 8))
        lags = np.round(np.array(_LAGS_S) * sfreq).astype(int)
        loops = loops / (np.percentile(np.abs(loops[mask > 0]), 75, axis=0) + 1e-12)
        self.design = self._blocks(_lagged(loops.astype(np.float32), np.unique([lags, -lags])))
        self.ridge, self.local = np.inf, (0.0, 0.0)
        self.explained = 0.0
        good = data[:, :n_good]
        self.gate = np.ones((len(data), 1), np.float32)
        # First on the calm stretches; then on all that this first fit explains, however large.
        weights = _calm(good, mask, sfreq) * _calm(loops, mask, sfreq)
        for _ in range(2):
            self._weigh(weights)
            self._choose_ridge(good)
            if np.isinf(self.ridge):
                return
            left = good - self.estimate(good)
            weights = _calm(left, mask, sfreq) ** 2
        self._choose_local(left)
        # A fault in a loop must not be copied: a large prediction has to show in the EEG.
        fitted = self.estimate(good)
        power = smooth(row_power(fitted), 0.2 * sfreq)
        shared = smooth(np.mean(fitted * good, axis=1), 0.2 * sfreq)
        large = power > 2 * np.median(row_power(left)[mask > 0])
        self.gate[large, 0] = np.clip(4 * shared[large] / power[large] - 1, 0, 1)
        self.gate = smooth(
            ndimage.minimum_filter1d(self.gate, round(0.2 * sfreq), axis=0), 0.1 * sfreq
        )

    def _blocks(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, -len(values) % self.size), (0, 0)))
        return padded.reshape(-1, self.size, values.shape[1])

    def _weigh(self, weights: np.ndarray) -> None:
        self.weights = weights.astype(np.float32)
        self.weighted = (self.design * self._blocks(self.weights[:, None])).transpose(0, 2, 1)
        self.grams = (self.weighted @ self.design).astype(np.float64)
        # Ridges are in units of a quiet block's power, so that one large movement sets no scale.
        traces = np.trace(self.grams, axis1=1, axis2=2)
        self.unit = np.median(traces[traces > 0]) / self.grams.shape[1] if traces.any() else 1.0

    def _penalty(self, ridge: float) -> np.ndarray:
        floor = 1e-7 * np.trace(self.grams.sum(axis=0)) / self.grams.shape[1]
        return (ridge * self.unit * len(self.grams) + floor) * np.eye(self.grams.shape[1])

    def _choose_ridge(self, good: np.ndarray) -> None:
        products = (self.weighted @ self._blocks(good)).astype(np.float64)
        folds = [(self.grams[i::8].sum(axis=0), products[i::8].sum(axis=0)) for i in range(8)]
        gram, product = self.grams.sum(axis=0), products.sum(axis=0)
        gains = [
            sum(
                _gain(np.linalg.solve(gram - g + self._penalty(ridge), product - p), g, p)
                for g, p in folds
            )
            for ridge in _RIDGES
        ]
        total = float(row_power(good) @ self.weights) * good.shape[1] + 1e-20
        self.explained = max(max(gains) / total, 0.0)
        self.ridge = _RIDGES[int(np.argmax(gains))] if self.explained > _MIN_GAIN else np.inf

    def _choose_local(self, left: np.ndarray) -> None:
        if len(self.grams) < 15:
            return
        products = (self.weighted @ self._blocks(left)).astype(np.float64)
        best = 4 * _MIN_GAIN * float(row_power(left) @ self.weights) * left.shape[1]
        for local in ((reach, prior) for reach in _REACHES for prior in _PRIORS):
            gain = _gain(self._local_coefficients(products, *local), self.grams, products)
            if gain > best:
                best, self.local = gain, local

    def _local_coefficients(self, products: np.ndarray, reach: float, prior: float) -> np.ndarray:
        """For each block, from its neighbours alone: a block's own EEG is never fitted."""
        kernel = linalg.toeplitz(np.exp(-0.5 * (np.arange(len(products)) / reach) ** 2))
        np.fill_diagonal(kernel, 0)
        kernel[kernel < 1e-6] = 0
        penalty = self._penalty(self.ridge) / len(kernel) * reach
        penalty += prior * self.unit * np.eye(len(penalty))
        grams = np.tensordot(kernel, self.grams, 1) + penalty
        return np.linalg.solve(grams, np.tensordot(kernel, products, 1))

    def estimate(self, signal: np.ndarray) -> np.ndarray:
        """The part of the signal that the loops predict."""
        if np.isinf(self.ridge):
            return np.zeros_like(signal)
        products = (self.weighted @ self._blocks(signal)).astype(np.float64)
        system = self.grams.sum(axis=0) + self._penalty(self.ridge)
        overall = np.linalg.solve(system, products.sum(axis=0))
        fitted = self.design @ overall.astype(np.float32)
        if self.local[0]:
            local = self._local_coefficients(products - self.grams @ overall, *self.local)
            # Coefficients glide from one block's middle to the next.
            local = np.pad(local, ((1, 1), (0, 0), (0, 0)), mode="edge").astype(np.float32)
            place = ((np.arange(self.size, dtype=np.float32) + 0.5) / self.size - 0.5)[:, None]
            fitted += (self.design * np.maximum(-place, 0)) @ local[:-2]
            fitted += (self.design * (1 - np.abs(place))) @ local[1:-1]
            fitted += (self.design * np.maximum(place, 0)) @ local[2:]
        return fitted.reshape(-1, signal.shape[1])[: len(signal)] * self.gate


def _calm(data: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    return 3 * mask / np.maximum(relative_power(data, mask, 0.3 * sfreq), 3)


def _gain(coefficients: np.ndarray, gram: np.ndarray, product: np.ndarray) -> float:
    """By how much the coefficients lower the sum of squares."""
    return float(np.sum(coefficients * (2 * product - gram @ coefficients)))
