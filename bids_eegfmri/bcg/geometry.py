"""Checks electrode positions against the EEG, and learns them from it where they are wanting.

Wrong positions make the EEG itself look rough, and so like the artifact of a wire.
"""

from typing import Literal

import numpy as np
from scipy import linalg, optimize
from scipy.sparse import csgraph

from bids_eegfmri.bcg.layout import SMOOTH_FIELDS, smooth_covariance, squared_distances

Origin = Literal["given", "learned", "learned instead", "unknown"]

# True positions give up to a third.
_MAX_MISFIT = 0.45
_UNRELATED_MISFIT = 0.75
_N_SHUFFLES = 5
_N_NEIGHBOURS = 5
_START_RADIUS = 0.6
# Far from all others an electrode feels no pull, and would stay there.
_TETHER = 0.1
_HIGH_BANDS = slice(-3, None)
_LOW_BANDS = slice(1, -3)


def trusted_positions(
    covariances: np.ndarray, maps: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray | None, Origin]:
    """Positions over which the EEG outside the artifact's ``maps`` is smooth, if there are any.

    They are learned in the upper bands of ``covariances``, and tested in the others.
    """
    shapes = covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    low = shapes[_LOW_BANDS].mean(axis=0)
    misfit = np.nan if given is None else _misfit(given, low, maps)
    if misfit < _MAX_MISFIT:
        return given, "given"
    learned = _learn(shapes[_HIGH_BANDS].mean(axis=0))
    if not _misfit(learned, low, maps) < _MAX_MISFIT:
        return None, "unknown"
    return learned, "learned instead" if misfit > _UNRELATED_MISFIT else "learned"


def _misfit(positions: np.ndarray, covariance: np.ndarray, maps: np.ndarray) -> float:
    """How unlike a smooth field the covariance is outside the maps; shuffled positions give 1."""
    known = np.isfinite(positions[:, 0])
    outside = linalg.null_space(np.column_stack([maps[known], np.ones(known.sum())]).T)
    seen = outside.T @ covariance[known][:, known] @ outside

    def misfit(places: np.ndarray) -> float:
        ratios = linalg.eigvalsh(seen, outside.T @ smooth_covariance(places) @ outside)
        return float(np.log(ratios.mean()) - np.log(ratios).mean())

    rng = np.random.default_rng(0)
    chance = np.mean([misfit(rng.permutation(positions[known])) for _ in range(_N_SHUFFLES)])
    return float(misfit(positions[known]) / chance)


def _learn(covariance: np.ndarray) -> np.ndarray:
    """The likeliest positions of a smooth field, starting from an Isomap embedding.

    Artifact in the covariance is taken for smooth too, which errs on the side of leaving it.
    """
    n_channels = len(covariance)
    centring = np.eye(n_channels) - 1 / n_channels
    covariance = centring @ covariance @ centring
    # Differences level off with distance, so far electrodes are measured by way of near ones.
    variances = np.diag(covariance)
    gaps = np.sqrt(
        np.maximum(variances[:, None] + variances - 2 * covariance, 0) / variances.mean()
    )
    near = gaps <= np.sort(gaps, axis=1)[:, [_N_NEIGHBOURS]]
    paths = csgraph.shortest_path(np.where(near, 1, 10) * gaps + 1e-6, directed=False)
    start = np.linalg.eigh(-centring @ paths**2 @ centring)[1][:, -2:]

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        places = flat.reshape(-1, 2)
        prior = smooth_covariance(places) + 0.02 * np.eye(n_channels)
        precision = np.linalg.inv(prior)
        size = np.sum(precision * covariance) / n_channels
        squared = squared_distances(places, places)
        pull = (precision - precision @ covariance @ precision / size) * sum(
            power / width**2 * np.exp(-squared / (2 * width**2)) for power, width in SMOOTH_FIELDS
        )
        slope = 2 * (pull @ places - pull.sum(axis=1)[:, None] * places)
        value = n_channels * np.log(size) + np.linalg.slogdet(prior)[1] + _TETHER * flat @ flat
        return value, slope.ravel() + 2 * _TETHER * flat

    start *= _START_RADIUS * np.sqrt(n_channels / 2)
    found = optimize.minimize(
        cost, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 60}
    )
    return found.x.reshape(-1, 2)
