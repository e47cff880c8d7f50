"""Filters that read out the artifact's maps, cancelling the EEG in them by the EEG outside.

Fitted to one band, that regression also fits chance likeness to the artifact, and then adds EEG
from elsewhere to the output. Volume conduction is the same at all frequencies, so the bands in
which the artifact is weak show what the regression should be in the others.
"""

import numpy as np
from scipy import linalg

from bids_eegfmri.bcg.noise import matrix_power

# How much of the leak a band's own kind of EEG adds, under the other bands' regression.
_OWN_SHARE = 0.3
# Neither the EEG nor the artifact is stationary, so chance reaches further than in theory.
_CHANCE_MARGIN = 2.0


def pooled_filters(
    covariances: np.ndarray, n_free: np.ndarray, maps: np.ndarray, leaks: np.ndarray
) -> np.ndarray:
    """(bands, channels, maps), which pass each of the orthonormal ``maps`` unchanged.

    ``n_free`` is the number of free values behind each band's covariance, and ``leaks`` bounds
    the covariance of the EEG that the filters let through.
    """
    outside = linalg.null_space(maps.T)
    if not outside.size:
        return np.repeat(maps[None], len(covariances), axis=0)
    among, between = outside.T @ covariances @ outside, outside.T @ covariances @ maps
    slopes = np.linalg.solve(among, between)
    unique = maps.T @ covariances @ maps - between.transpose(0, 2, 1) @ slopes
    chance = unique * (outside.shape[1] / n_free)[:, None, None]

    # Per source, a band counts as far as chance and its own kind of EEG leave it near the rest.
    scales = np.trace(leaks, axis1=1, axis2=2)[:, None, None]
    axes = linalg.eigh((chance / scales).sum(axis=0), (leaks / scales).sum(axis=0))[1]
    weights = 1 / np.sum(axes * ((chance + _OWN_SHARE * leaks) @ axes), axis=1)
    sums = np.einsum("bk,bok->ko", weights, between @ axes)[:, :, None]
    common = np.linalg.solve(np.tensordot(weights.T, among, 1), sums)[:, :, 0].T
    common = common @ np.linalg.inv(axes)

    filters = []
    for slope, spread, error in zip(slopes, among, chance, strict=True):
        white = matrix_power(error, -0.5)
        own = (slope - common) @ white
        sizes, directions = np.linalg.eigh(own.T @ spread @ own)
        kept = (
            directions * _beyond_chance(sizes / _CHANCE_MARGIN, own.shape[1] / len(own))
        ) @ directions.T
        filters.append(maps - outside @ (common + own @ kept @ np.linalg.inv(white)))
    return np.array(filters)


def _beyond_chance(sizes: np.ndarray, aspect: float) -> np.ndarray:
    """The share to keep of each singular component of a matrix in white noise.

    ``sizes`` are squared singular values, which noise alone spreads around one.
    """
    sizes = np.maximum(sizes, (1 + np.sqrt(aspect)) ** 2)
    return np.sqrt(np.maximum((sizes - aspect - 1) ** 2 - 4 * aspect, 0)) / sizes
