"""Keeping what stands out of white noise in many series at once."""

import numpy as np
from scipy import ndimage

_MOST_PATTERNS = 16


def denoise(series: np.ndarray, per_volume: int) -> tuple[np.ndarray, np.ndarray]:
    """The signal in (series, time) with noise of unit variance, and its main time courses.

    A movement changes all series together, so shared patterns are sought first, from slow to
    fast, since averaging in time uncovers weak slow ones. Then each series is looked at alone.
    """
    left = series.copy()
    courses = []
    for width in (8 * per_volume, per_volume, 1):
        means = _means(left, width) * np.float32(np.sqrt(width))
        if means.shape[1] < 3:
            continue
        patterns = _patterns(means)
        course = _threshold(patterns.T @ left)
        left -= patterns @ course
        courses.append(course)
    alone = _threshold(_means(left, per_volume) * np.float32(np.sqrt(per_volume)), strict=True)
    left -= spread(alone / np.float32(np.sqrt(per_volume)), per_volume)
    return series - left, np.vstack(courses)


def spread(values: np.ndarray, width: int) -> np.ndarray:
    """Means over ``width`` points, interpolated back to every point."""
    n = values.shape[-1]
    at = np.clip((np.arange(n * width) + 0.5) / width - 0.5, 0, n - 1)
    low = at.astype(int)
    part = (at - low).astype(np.float32)
    return values[..., low] * (1 - part) + values[..., np.minimum(low + 1, n - 1)] * part


def _means(series: np.ndarray, width: int) -> np.ndarray:
    n = series.shape[1] // width
    return series[:, : n * width].reshape(len(series), n, width).mean(axis=2)


def _patterns(data: np.ndarray) -> np.ndarray:
    """The principal directions that stand clear of the Marchenko-Pastur edge."""
    n_series, n_times = data.shape
    tall = n_series > n_times
    values, axes = np.linalg.eigh((data.T @ data if tall else data @ data.T).astype(float))
    edge = 1.4 * (np.sqrt(n_series) + np.sqrt(n_times)) ** 2
    kept = np.flatnonzero(values > max(edge, 1e-6 * values[-1]))[::-1][:_MOST_PATTERNS]
    axes = axes[:, kept]
    return (data @ axes / np.sqrt(values[kept]) if tall else axes).astype(np.float32)


def _threshold(series: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """Undecimated wavelet shrinkage: keeps steps, and any scale that is busy throughout."""
    n = series.shape[1]
    out = np.zeros_like(series)
    smooth = series
    impulse = np.zeros(4 * n + 1)
    impulse[2 * n] = 1
    limit = 20 if strict else 10
    width = 3
    while width < n:
        coarser, response = (_smooth(x, width) for x in (series, np.eye(1, 4 * n + 1, 2 * n)))
        detail = smooth - coarser
        observed = detail**2 / np.float32(((impulse - response) ** 2).sum()) + 1e-12
        busy = np.minimum(observed, 4 * limit).mean(axis=1, keepdims=True)
        chance = 1.3 + (2 if strict else 1) * 3 * np.sqrt(width / n)
        out += detail * np.maximum(np.maximum(1 - limit / observed, 1 - chance / busy), 0)
        smooth, impulse, width = coarser, response, 2 * width + 1
    observed = (smooth**2).mean(axis=1, keepdims=True) / np.float32((impulse**2).sum()) + 1e-12
    return out + smooth * np.maximum(1 - limit / observed, 0)


def _smooth(series: np.ndarray, width: int) -> np.ndarray:
    return ndimage.uniform_filter1d(series, width, mode="reflect")
