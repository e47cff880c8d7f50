"""Estimates at every lag, the z maps that follow from them, and their clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from bids_eegfmri.motion.rigid import Grid, transform_points

# z levels off in a strong response, as the HRF's misfit grows with it, and leans towards quiet
# white matter. Near its top, the size of the response is the better guide to the centre.
NEAR_PEAK = 0.8


@dataclass(frozen=True)
class Estimate:
    """One condition's response in percent signal change, (lags, voxels of the mask).

    A variance of 0 stands for "not estimated". ``n_events`` is None for band power.
    """

    name: str
    label: str
    n_events: int | None
    lags_s: np.ndarray
    grid: Grid
    mask: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    dof: float | np.ndarray

    @cached_property
    def z(self) -> np.ndarray:
        known = self.variance > 0
        t = np.divide(self.effect, np.sqrt(self.variance), np.zeros(known.shape), where=known)
        return t_to_z(t, self.dof).astype(np.float32)

    def volume(self, values: np.ndarray) -> np.ndarray:
        """Values (voxels,) or (lags, voxels) as an image, with lags on its fourth axis."""
        image = np.zeros(self.mask.shape + values.shape[:-1], dtype=np.float32)
        image[self.mask] = values.T
        return image

    def bonferroni_z(self, alpha: float) -> float:
        """The threshold for all voxels, lags and both signs."""
        return float(-special.ndtri(alpha / 2 / max(int(np.count_nonzero(self.variance)), 1)))


@dataclass(frozen=True)
class Cluster:
    """Touching voxels of one sign beyond the threshold.

    Position, lag and effect are those of the largest response among the voxels near ``peak_z``.
    """

    voxel: int
    position_mm: np.ndarray
    peak_z: float
    lag_s: float
    size_mm3: float
    effect_percent: float


def t_to_z(t: np.ndarray, dof: float | np.ndarray) -> np.ndarray:
    z = -special.ndtri(special.stdtr(dof, -np.abs(t)))
    # Where the tail underflows, its limit.
    return np.sign(t) * np.where(np.isfinite(z), z, np.sqrt(dof * np.log1p(t**2 / dof)))


def over_lags(z: np.ndarray, sign: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's strongest z and its lag's index: increases (1), decreases (-1) or either (0)."""
    best = np.argmax(sign * z if sign else np.abs(z), axis=0)
    strongest = np.take_along_axis(z, best[None], axis=0)[0]
    return np.where(sign * strongest >= 0, strongest, 0), best


def find_clusters(estimate: Estimate, threshold_z: float) -> list[Cluster]:
    """Strongest first.

    A voxel counts with the sign of its strongest lag only: a true increase also fits a decrease
    some ten seconds away, through the HRF's undershoot.
    """
    z, best = over_lags(estimate.z)
    indices = np.argwhere(estimate.mask)
    voxel_mm3 = abs(np.linalg.det(estimate.grid.affine))
    clusters = []
    for sign in (1, -1):
        labels = ndimage.label(estimate.volume(sign * z) > threshold_z, np.ones((3, 3, 3)))[0]
        for (members,) in ndimage.value_indices(labels[estimate.mask], ignore_value=0).values():
            top_z = np.max(sign * z[members])
            near = members[sign * z[members] >= NEAR_PEAK * top_z]
            peak = int(near[np.argmax(sign * estimate.effect[best[near], near])])
            clusters.append(
                Cluster(
                    peak,
                    transform_points(estimate.grid.affine, indices[peak]),
                    float(sign * top_z),
                    float(estimate.lags_s[best[peak]]),
                    float(len(members) * voxel_mm3),
                    float(estimate.effect[best[peak], peak]),
                )
            )
    return sorted(clusters, key=lambda cluster: -abs(cluster.peak_z))
