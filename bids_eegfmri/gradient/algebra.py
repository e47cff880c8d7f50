"""Small array operations that the methods share."""

import numpy as np


def power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def whitening(covariance: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that whitens the channels, whatever their units, and its inverse."""
    scale = np.sqrt(np.diag(covariance).astype(float)) + 1e-15
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 0) + ridge)
    return (axes / roots) @ axes.T / scale, scale[:, None] * (axes * roots) @ axes.T


def combine(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Sums over the first axis of ``spectra``, with real weights (sums, rows)."""
    flat = np.ascontiguousarray(spectra, dtype=np.complex64).reshape(len(spectra), -1)
    sums = weights.astype(np.float32) @ flat.view(np.float32)
    return sums.view(np.complex64).reshape(*weights.shape[:-1], *spectra.shape[1:])
