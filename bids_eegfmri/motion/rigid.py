"""Rigid transforms in RAS world coordinates, and images resampled through them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True)
class Grid:
    """The voxels of an image; ``affine`` takes their indices to world millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre_mm(self) -> np.ndarray:
        return transform_points(self.affine, (np.array(self.shape) - 1) / 2)

    def sigma_voxels(self, fwhm_mm: float) -> np.ndarray:
        return fwhm_mm / FWHM_PER_SIGMA / self.voxel_mm


def transform_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points (..., 3) through a 4 x 4 matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def rigid_matrix(parameters: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The matrix of ``p -> Rz Ry Rx (p - c) + c + t``, from t in mm and the angles in radians."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3] + centre_mm - matrix[:3, :3] @ centre_mm
    return matrix


def rigid_parameters(matrix: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The inverse of `rigid_matrix`."""
    angles = Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz")
    return np.concatenate([transform_points(matrix, centre_mm) - centre_mm, angles])


def mean_distance_mm(first: np.ndarray, second: np.ndarray, points_mm: np.ndarray) -> float:
    """How far apart two transforms put the same points."""
    return float(np.linalg.norm(transform_points(first - second, points_mm), axis=-1).mean())


def resample(volume: np.ndarray, grid: Grid, target: Grid, to_source: np.ndarray) -> np.ndarray:
    """A volume on the target grid, zero outside; ``to_source`` takes target to source world.

    Linear, because a spline's overshoot could lift a z value over its threshold.
    """
    matrix = np.linalg.inv(grid.affine) @ to_source @ target.affine
    return ndimage.affine_transform(
        np.asarray(volume, dtype=np.float32),
        matrix,
        output_shape=target.shape,
        order=1,
        mode="grid-constant",
    )


def covering_grid(mask: np.ndarray, grid: Grid, to_world: np.ndarray, like: Grid) -> Grid:
    """A grid along the axes of ``like`` that holds the moved mask, at its finest voxel size."""
    axes = like.affine.copy()
    axes[:3, :3] *= grid.voxel_mm.min() / like.voxel_mm
    indices = transform_points(np.linalg.inv(axes) @ to_world @ grid.affine, np.argwhere(mask))
    low, high = np.floor(indices.min(axis=0)) - 2, np.ceil(indices.max(axis=0)) + 2
    axes[:3, 3] = transform_points(axes, low)
    return Grid(tuple(int(n) for n in high - low + 1), axes)
