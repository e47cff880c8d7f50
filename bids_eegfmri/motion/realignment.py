"""Head position in each volume, by robust Gauss-Newton least squares.

After Friston et al. (1995), Hum Brain Mapp 3:165-189, with the half volumes of Sun (2009),
section 5.2.1. We depart from both in interpolating the template at the measured voxels, not the
other way round, so that half a volume needs no values between its slices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.motion.rigid import Grid, rigid_matrix, transform_points

FWHM_MM = 5.0
N_POINTS = 12_000
MIN_POINTS = 100
HEAD_RADIUS_MM = 50.0


@dataclass(frozen=True)
class Pose:
    """``matrix`` takes a world point of the template to where it lies in the volume."""

    matrix: np.ndarray
    correlation: float


class Template:
    """A smoothed volume and the voxels at which it says most about position.

    With ``slice_axis`` nothing is smoothed across slices, so that they can be fitted separately.
    """

    def __init__(self, volume: np.ndarray, grid: Grid, slice_axis: int | None = None):
        self.grid = grid
        self.slice_axis = slice_axis
        self.sigma = grid.sigma_voxels(FWHM_MM)
        if slice_axis is not None:
            self.sigma[slice_axis] = 0
        self.last = np.array(grid.shape) - 1
        # Near a face of the grid, smoothing and splines lack the tissue beyond it.
        self.margin = np.minimum(0.5 + 1.5 * self.sigma, self.last / 8)
        self.to_voxel = np.linalg.inv(grid.affine)
        self.image = ndimage.gaussian_filter(volume, self.sigma, output=np.float32)
        self.spline = ndimage.spline_filter(self.image, mode="mirror")
        gradient = np.stack(np.gradient(self.image), axis=-1) @ self.to_voxel[:3, :3]
        self.gradient = np.ascontiguousarray(np.moveaxis(gradient, -1, 0))
        self.points = self._steepest(np.linalg.norm(gradient, axis=-1))
        # Along a movement that leaves the image as it is, as in a cylinder, noise would lead.
        slopes = self._slopes(self.points)
        information, directions = np.linalg.eigh(slopes.T @ slopes)
        self.visible = directions[:, information > 1e-3 * information[-1]]

    def _steepest(self, slope: np.ndarray) -> np.ndarray:
        points = np.argwhere(slope > np.quantile(slope, 0.8))
        points = points[self._inside(points) > 0]
        chosen = np.random.default_rng(0).permutation(len(points))[:N_POINTS]
        return points[np.sort(chosen)]

    def _inside(self, points: np.ndarray) -> np.ndarray:
        """Weights that fade towards the faces, so that the fit does not jump as points leave."""
        depth = np.minimum(points, self.last - points) - self.margin
        return np.clip(np.minimum(np.minimum(depth[:, 0], depth[:, 1]), depth[:, 2]), 0, 1)

    def smooth(self, volume: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(volume, self.sigma, output=np.float32)

    def locate(self, smoothed: np.ndarray, start: np.ndarray) -> Pose:
        """The pose of a whole volume; cheap rounds on few points bring it near first."""
        matrix = start
        few = self.points[:: max(1, len(self.points) // 1500)]
        for _ in range(40):
            pose, moved_mm = self._fit(smoothed, matrix, few, None, precise=False)
            matrix = pose.matrix
            if moved_mm < 0.1:
                break
        return self._fit(smoothed, matrix, self.points, None, precise=True)[0]

    def locate_slices(self, smoothed: np.ndarray, start: np.ndarray, slices: np.ndarray) -> Pose:
        """The pose of the slices marked True, starting from that of their volume."""
        return self._fit(smoothed, start, self.points, slices, precise=True)[0]

    def _fit(
        self,
        smoothed: np.ndarray,
        matrix: np.ndarray,
        points: np.ndarray,
        slices: np.ndarray | None,
        *,
        precise: bool,
    ) -> tuple[Pose, float]:
        """Gauss-Newton steps on one set of voxels; also returns the size of the last step."""
        affine, centre = self.grid.affine, self.grid.centre_mm
        voxels = np.rint(transform_points(self.to_voxel @ matrix @ affine, points)).astype(int)
        voxels = voxels[self._inside(voxels) > 0]
        if slices is not None:
            voxels = voxels[slices[voxels[:, self.slice_axis]]]
        values = smoothed[tuple(voxels.T)].astype(float)
        if len(values) < MIN_POINTS // 4 or not np.ptp(values):
            return Pose(matrix, 0.0), 0.0
        measured = self._inside(voxels)
        moved_mm = np.inf
        for _ in range(12 if precise else 1):
            source = transform_points(self.to_voxel @ np.linalg.inv(matrix) @ affine, voxels)
            expected = ndimage.map_coordinates(
                self.spline if precise else self.image,
                source.T,
                output=float,
                order=3 if precise else 1,
                mode="mirror",
                prefilter=False,
            )
            if moved_mm > 0.3:
                slopes = self._slopes(source) @ self.visible
            model = np.column_stack([slopes, expected, np.ones_like(expected)])
            solution = _robust_solve(model, values, measured * self._inside(source), precise)
            if solution[-2] <= 0:
                return Pose(matrix, 0.0), 0.0
            step = -self.visible @ solution[:-2] / solution[-2]
            moved_mm = float(np.linalg.norm(step))
            step[3:] /= HEAD_RADIUS_MM
            matrix = matrix @ rigid_matrix(step, centre)
            if moved_mm < 0.005:
                break
        return Pose(matrix, float(np.corrcoef(values, expected)[0, 1])), moved_mm

    def _slopes(self, source: np.ndarray) -> np.ndarray:
        """The template's change per mm of translation, and of rotation at the head's radius."""
        gradient = np.column_stack(
            [ndimage.map_coordinates(g, source.T, order=1, mode="nearest") for g in self.gradient]
        )
        arm = (transform_points(self.grid.affine, source) - self.grid.centre_mm) / HEAD_RADIUS_MM
        return np.column_stack([gradient, np.cross(arm, gradient)])


def _robust_solve(
    model: np.ndarray, values: np.ndarray, weights: np.ndarray, robust: bool
) -> np.ndarray:
    """Least squares, reweighted (Cauchy) so that activation and spin history do not pull it."""

    def solve(weights: np.ndarray) -> np.ndarray:
        weighted = model.T * weights
        return np.linalg.lstsq(weighted @ model, weighted @ values, rcond=1e-14)[0]

    solution = solve(weights)
    for _ in range(2 if robust else 0):
        residual = values - model @ solution
        scale = 5 * np.median(np.abs(residual)) + 1e-4 * values.std()
        solution = solve(weights / (1 + (residual / scale) ** 2))
    return solution


def interleaved_halves(slice_times_s: np.ndarray) -> list[np.ndarray]:
    """The slices of each half of the acquisition; empty unless both halves span the head."""
    first = slice_times_s < (slice_times_s.min() + slice_times_s.max()) / 2
    halves = [first, ~first]
    for half in halves:
        gaps = np.diff([-1, *np.flatnonzero(half), len(half)])
        if half.sum() < 4 or gaps.max() > len(half) / 4:
            return []
    return halves
