"""The statistics of what is not artifact, and the spatial filters that they give."""

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.bcg.filters import hats, row_power, smooth

BAND_KNOTS_HZ = (0.0, 1.5, 3.0, 5.0, 7.5, 10.0, 13.0, 17.0, 23.0, 31.0, 40.0)
_OUTLIER_POWER = 2.5


def covariance(data: np.ndarray) -> np.ndarray:
    return (data.T @ data).astype(np.float64) / len(data)


def load_diagonal(matrix: np.ndarray, share: float) -> np.ndarray:
    """Invertible, even after average referencing or with bridged electrodes."""
    return matrix + (share * np.trace(matrix) / len(matrix) + 1e-12) * np.eye(len(matrix))


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def whitener(data: np.ndarray, sfreq: float) -> np.ndarray:
    """A symmetric spatial whitening matrix, the more cautious the shorter the data."""
    share = 1e-3 + data.shape[1] / (200 * len(data) / sfreq)
    return matrix_power(
        load_diagonal(covariance(data[:: 1 + len(data) // 20_000]), share), -0.5
    ).astype(np.float32)


def relative_power(data: np.ndarray, mask: np.ndarray, n_smooth: float) -> np.ndarray:
    """Local power over all channels, as a multiple of its median."""
    power = smooth(row_power(data), n_smooth)
    return power / (np.median(power[mask > 0]) + 1e-20)


def sample_weights(
    residual: np.ndarray, previous: np.ndarray, mask: np.ndarray, phase: np.ndarray, sfreq: float
) -> np.ndarray:
    """Inverse local variance where it is unusual: spikes, blinks, muscle, movement.

    Whitened power shows what has a rare map, plain power what is merely large. What is usual in
    a bin of the cardiac ``phase`` is not unusual: it is the variation that we are after.
    """
    white = residual @ whitener(residual * np.sqrt(previous)[:, None], sfreq)
    power = np.maximum(
        relative_power(white, mask, 0.07 * sfreq), relative_power(residual, mask, 0.2 * sfreq) / 3
    )
    return _weights(power, mask, phase, sfreq)


def focal_weights(
    residual: np.ndarray, mask: np.ndarray, phase: np.ndarray, sfreq: float
) -> np.ndarray:
    """The same by the steepest channel, which shows a focal spike whatever its map."""
    change = np.diff(residual, axis=0, prepend=residual[:1])
    change /= np.sqrt(np.mean(change[mask > 0][::8] ** 2, axis=0)) + 1e-20
    power = relative_power(np.abs(change, out=change).max(axis=1)[:, None], mask, 0.04 * sfreq)
    return _weights(power**2 / _OUTLIER_POWER, mask, phase, sfreq)


def _weights(power: np.ndarray, mask: np.ndarray, phase: np.ndarray, sfreq: float) -> np.ndarray:
    for each in np.unique(phase[(mask > 0) & (phase >= 0)]):
        rows = phase == each
        power[rows] /= max(np.median(power[rows & (mask > 0)]), 1)
    power = ndimage.maximum_filter1d(power, 2 * int(0.02 * sfreq) + 1)
    return mask * _OUTLIER_POWER / np.maximum(power, _OUTLIER_POWER)


class Bands:
    """Overlapping frequency bands, whose weights sum to one, for signals of one length."""

    def __init__(self, n_samples: int, sfreq: float):
        self.n_samples, self.sfreq = n_samples, sfreq
        self.freqs_hz = fft.rfftfreq(n_samples, 1 / sfreq)
        # The last knot only fades the top band out.
        weights = hats(self.freqs_hz, (*BAND_KNOTS_HZ, 46.0))[:-1]
        self.slices = [slice(i[0], i[-1] + 1) for i in map(np.flatnonzero, weights)]
        self.weights = [row[part, None] for row, part in zip(weights, self.slices, strict=True)]
        self.n_free = np.array([2 * each.sum() ** 2 / np.sum(each**2) for each in self.weights])

    def covariances(self, data: np.ndarray) -> np.ndarray:
        """(bands, channels, channels), scaled so that white noise of unit variance gives one."""
        spectrum = fft.rfft(data, self.n_samples, axis=0, norm="ortho")
        matrices = []
        for part, weight in zip(self.slices, self.weights, strict=True):
            scaled = spectrum[part] * np.sqrt(weight / weight.sum())
            stacked = np.vstack([scaled.real, scaled.imag])
            matrices.append(stacked.T @ stacked)
        return np.array(matrices, np.float64)

    def regularise(self, covariances: np.ndarray) -> np.ndarray:
        """Draw each band towards the shape of all bands, as far as it is short of data."""
        n_channels = covariances.shape[1]
        powers = np.trace(covariances, axis1=1, axis2=2) + 1e-12
        shape = (covariances / powers[:, None, None]).mean(axis=0)
        floor = 1e-4 * powers.mean() / n_channels * np.eye(n_channels)
        matrices = []
        for matrix, power, weight in zip(covariances, powers, self.weights, strict=True):
            doubt = n_channels / (n_channels + 2 * float(weight.sum()))
            blend = (1 - doubt) * matrix + doubt * power * shape
            matrices.append(load_diagonal(blend, 1e-3 + 0.02 * doubt) + floor)
        return np.array(matrices)

    def apply(self, data: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Multiply each band by its matrix (bands, channels, outputs)."""
        spectrum = fft.rfft(data, self.n_samples, axis=0)
        result = np.zeros((len(spectrum), matrices.shape[2]), np.complex64)
        for part, weight, matrix in zip(self.slices, self.weights, matrices, strict=True):
            result[part] += weight * (spectrum[part] @ matrix.astype(np.complex64))
        return fft.irfft(result, self.n_samples, axis=0)


def source_filters(covariances: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Per band, the white outputs (channels, sources) that hold all that is known of ``maps``."""
    filters = np.linalg.solve(covariances, maps[None])
    return np.array([each @ matrix_power(maps.T @ each, -0.5) for each in filters])
