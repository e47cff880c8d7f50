"""Rigid registration between contrasts, by mutual information in SimpleITK.

Mattes et al. (2003), IEEE Trans Med Imaging 22:120-128.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.motion.confounds import brain_mask
from bids_eegfmri.motion.realignment import HEAD_RADIUS_MM
from bids_eegfmri.motion.rigid import Grid, mean_distance_mm, rigid_matrix, transform_points

MATTES_2003 = (
    "Mattes D, Haynor DR, Vesselle H, Lewellen TK, Eubank W (2003). PET-CT image registration in "
    "the chest using free-form deformations. IEEE Transactions on Medical Imaging 22:120-128."
)
MIN_INFORMATION = 0.1
# The share of the information that a shift by 6 mm loses: about 0.5 for a good match, and 0.15
# for a false one or another person's head.
MIN_SHARPNESS, DOUBTFUL_SHARPNESS = 0.05, 0.25


@dataclass(frozen=True)
class Alignment:
    """``matrix`` takes a world point of the BOLD image to the other image; None if that failed."""

    matrix: np.ndarray | None
    record: StepRecord


def register(bold: np.ndarray, bold_grid: Grid, other: np.ndarray, other_grid: Grid) -> Alignment:
    """Align a mean BOLD image with an anatomical image, or with the mean of another run.

    The search starts from the headers, and from the two heads laid over each other for images from
    different visits. A result that is no clear peak of the measure is not returned.
    """
    record = StepRecord("registration", "mutual information", references=[MATTES_2003])
    brain = brain_mask(bold)
    other = np.nan_to_num(other, posinf=0, neginf=0)
    head = other > other.mean()
    if min(*bold.shape, *other.shape) < 4 or not (brain.any() and head.any() and np.ptp(bold)):
        record.warn("The images are too small or too plain to be registered.")
        return Alignment(None, record)

    brain_mm = transform_points(bold_grid.affine, np.argwhere(brain))
    head_mm = transform_points(other_grid.affine, np.argwhere(head[::3, ::3, ::3]) * 3)
    # The scalp's bright rim and the brain's edge say most, so the region reaches past the brain.
    region = ndimage.distance_transform_edt(~brain, sampling=bold_grid.voxel_mm) < 10
    centre = brain_mm.mean(axis=0)
    laid_over = np.eye(4)
    laid_over[:3, 3] = _crown_mm(head_mm) - _crown_mm(brain_mm) - [0, 0, 10]

    def level(fwhm_mm: float, n_points: int) -> _Level:
        return _Level(bold, bold_grid, region, other, other_grid, centre, fwhm_mm, n_points)

    coarse, fine = level(8, 8_000), level(0, 40_000)
    candidates = [coarse.optimise(start, step_mm=4) for start in (np.eye(4), laid_over)]
    scores = [fine.information(candidate) for candidate in candidates]
    matrix = fine.optimise(candidates[int(scores[1] > 1.02 * scores[0])], step_mm=1)

    information = fine.information(matrix)
    aside = [
        fine.information(matrix @ rigid_matrix(np.r_[shift, 0, 0, 0], centre))
        for shift in 6 * np.vstack([np.eye(3), -np.eye(3)])
    ]
    sharpness = 1 - float(np.mean(aside)) / information if information > 0 else 0.0
    record.metrics = {
        "mutual_information": information,
        "peak_sharpness": sharpness,
        "shift_from_headers_mm": mean_distance_mm(matrix, np.eye(4), brain_mm),
    }
    if information < MIN_INFORMATION or sharpness < MIN_SHARPNESS:
        record.warn("The registration found no clear match between the images and is not used.")
        return Alignment(None, record)
    if sharpness < DOUBTFUL_SHARPNESS:
        record.warn(
            "The images match poorly. Check in the figure that they show the same head, well "
            "aligned, before using T1w coordinates."
        )
    return Alignment(matrix, record)


def _crown_mm(points_mm: np.ndarray) -> np.ndarray:
    """The middle of the top 7 cm of a head, which does not depend on how much neck is imaged."""
    top = np.quantile(points_mm[:, 2], 0.999)
    return np.r_[points_mm[points_mm[:, 2] > top - 70, :2].mean(axis=0), top]


class _Level:
    """The two images at one smoothness, in RAS coordinates, which ITK takes as they are."""

    def __init__(
        self,
        bold: np.ndarray,
        bold_grid: Grid,
        region: np.ndarray,
        other: np.ndarray,
        other_grid: Grid,
        centre_mm: np.ndarray,
        fwhm_mm: float,
        n_points: int,
    ):
        self.centre_mm = centre_mm
        self.fixed = _itk_image(bold, bold_grid, fwhm_mm)
        self.region = _itk_image(region, bold_grid, 0) > 0.5
        bold_mm = float(bold_grid.voxel_mm.mean())
        extra_mm = np.sqrt(max(bold_mm**2 - float(other_grid.voxel_mm.mean()) ** 2, 0))
        self.moving = _itk_image(other, other_grid, float(np.hypot(fwhm_mm, extra_mm)), shrink=True)
        self.fraction = min(1.0, n_points / region.sum())

    def _method(self, matrix: np.ndarray) -> tuple[Any, Any]:
        import SimpleITK as sitk

        transform = sitk.Euler3DTransform()
        transform.SetCenter(self.centre_mm.tolist())
        transform.SetMatrix(matrix[:3, :3].ravel().tolist(), 1e-6)
        shift = transform_points(matrix, self.centre_mm) - self.centre_mm
        transform.SetTranslation(shift.tolist())
        method = sitk.ImageRegistrationMethod()
        # Sums split between threads would make the result depend on their number.
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricFixedMask(self.region)
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetInitialTransform(transform, inPlace=True)
        return method, transform

    def information(self, matrix: np.ndarray) -> float:
        try:
            value = -self._method(matrix)[0].MetricEvaluate(self.fixed, self.moving)
        except RuntimeError:  # ITK's way of saying that the images do not overlap.
            return 0.0
        return max(float(value), 0.0)

    def optimise(self, start: np.ndarray, step_mm: float) -> np.ndarray:
        method, transform = self._method(start)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(self.fraction, seed=1)
        method.SetOptimizerAsRegularStepGradientDescent(
            step_mm, step_mm / 50, 150, relaxationFactor=0.7, gradientMagnitudeTolerance=1e-10
        )
        method.SetOptimizerScales([HEAD_RADIUS_MM**2] * 3 + [1.0] * 3)
        try:
            method.Execute(self.fixed, self.moving)
        except RuntimeError:
            return start
        matrix = np.eye(4)
        matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
        matrix[:3, 3] = transform.TransformPoint((0.0, 0.0, 0.0))
        return matrix


def _itk_image(volume: np.ndarray, grid: Grid, fwhm_mm: float, shrink: bool = False) -> Any:
    import SimpleITK as sitk

    volume = np.asarray(volume, dtype=np.float32)
    spacing = grid.voxel_mm
    for axis, sigma in enumerate(grid.sigma_voxels(fwhm_mm)):
        if sigma > 0.1:
            step = max(1, int(1.6 * sigma)) if shrink else 1
            volume = ndimage.gaussian_filter1d(volume, sigma, axis)
            volume = volume[(slice(None),) * axis + (slice(None, None, step),)]
            spacing[axis] *= step
    # A few bright voxels would crowd all tissue into a few bins of the histogram.
    volume = np.minimum(volume, np.quantile(volume[volume >= volume.mean()], 0.995))
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.T))
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(grid.affine[:3, 3].tolist())
    image.SetDirection((grid.affine[:3, :3] / grid.voxel_mm).ravel().tolist())
    return image
