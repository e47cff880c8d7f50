"""A volume's artifact as one slice's waveform, repeated: a tenth as many unknowns."""

import numpy as np
from scipy import ndimage

from bids_eegfmri.gradient.algebra import power
from bids_eegfmri.gradient.results import Scan

_HIGHEST_HZ = 80.0
_RINGING_S = 0.025  # how fast a slice's artifact is expected to die down after it
_MODEL_ERROR = 1e-4


class SliceModel:
    """Predicts the harmonics of the TR, most of which exist only because of the pause."""

    def __init__(self, scan: Scan, hz: np.ndarray):
        assert scan.slice_period_s and scan.n_slices
        slice_s = scan.slice_period_s
        self.bins = slice(1, int(np.searchsorted(hz, min(_HIGHEST_HZ, 0.8 * hz[-1]))))
        self.hz = hz[self.bins]
        self.train = np.exp(-2j * np.pi * np.outer(self.hz, np.arange(scan.n_slices) * slice_s))
        self.train = self.train.sum(axis=1)
        times_s = np.arange(-0.01, slice_s + 3 * _RINGING_S, 0.4 / _HIGHEST_HZ)
        envelope = np.exp(-np.maximum(times_s - slice_s, 0) / _RINGING_S)
        self.shapes = np.exp(-2j * np.pi * np.outer(self.hz, times_s)) * envelope
        self.shapes /= np.linalg.norm(envelope)
        self.products = (self.shapes.conj()[:, :, None] * self.shapes[:, None]).real.reshape(
            len(self.hz), -1
        )
        centres_hz = np.arange(1, int(self.hz[-1] * slice_s) + 1) / slice_s
        self.peaks = np.abs(self.hz - centres_hz[:, None]).argmin(axis=1)

    def fit(self, observed: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The posterior mean of each row of spectra over ``bins``, given its noise."""
        at_hz = self.hz[self.peaks]
        sizes = np.maximum(power(observed) - variance, 0)[:, self.peaks]
        sizes /= power(self.train[self.peaks] * at_hz)
        sizes = np.sqrt(ndimage.convolve1d(sizes, (0.25, 0.5, 0.25), mode="nearest"))
        # An induced voltage is a derivative, so its spectrum rises in proportion to frequency;
        # only rectified radio pulses have a mean.
        rise = np.hypot(self.hz, 0.5 * at_hz[0]) * self.train
        expected = np.array([np.interp(self.hz, at_hz, row) * rise for row in sizes])
        weight = 2 / (variance + _MODEL_ERROR * power(observed))
        n_shapes = self.shapes.shape[1]
        precision = ((weight * power(expected)) @ self.products).reshape(-1, n_shapes, n_shapes)
        score = ((weight * observed * expected.conj()) @ self.shapes.conj()).real
        mixture = np.linalg.solve(precision + np.eye(n_shapes), score[:, :, None])[:, :, 0]
        fitted = expected * (mixture @ self.shapes.T)
        # Unevenly timed slices break the model, which may then do worse than none.
        misfits = [
            np.log1p(power(observed - model) / variance).sum(axis=1) for model in (fitted, 0)
        ]
        return fitted * (misfits[0] < misfits[1])[:, None]


def slice_model(scan: Scan, hz: np.ndarray) -> SliceModel | None:
    known = scan.slice_period_s and scan.n_slices and scan.n_slices > 2
    if not known or 1.1 / (scan.slice_period_s or 1) > min(_HIGHEST_HZ, 0.8 * hz[-1]):
        return None
    return SliceModel(scan, hz)
