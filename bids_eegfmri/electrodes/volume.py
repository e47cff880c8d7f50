"""An image read at world points, with the place of its head and the level of its noise."""

import numpy as np
from scipy import ndimage

from bids_eegfmri.common.errors import BadDataError


class Volume:
    """A 3-D image whose ``affine`` gives RAS millimetres; NaN outside its field of view.

    ``lowest`` is the lowest intensity that is surely not air.
    """

    def __init__(self, data: np.ndarray, affine: np.ndarray):
        if data.dtype.kind == "f" and not np.isfinite(data).all():
            data = np.nan_to_num(data, posinf=0, neginf=0)
        filled = data != 0
        box = tuple(_scanned(filled.sum(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        self.data = data[box]
        self.affine = affine.copy()
        self.affine[:3, 3] += affine[:3, :3] @ [span.start for span in box]
        self.deepest_mm, self.air, self.noise, self.tissue = _find_head(self)
        self.lowest = self.air + max(3 * self.noise, 0.04 * (self.tissue - self.air))

    def along(self, starts: np.ndarray, directions: np.ndarray, steps_mm: np.ndarray) -> np.ndarray:
        """Profiles, as rays x steps."""
        inverse = np.linalg.inv(self.affine)
        first = (starts @ inverse[:3, :3].T + inverse[:3, 3]).T.astype(np.float32)
        stride = (directions @ inverse[:3, :3].T).T.astype(np.float32)
        voxels = first[..., None] + stride[..., None] * steps_mm
        return ndimage.map_coordinates(self.data, voxels, np.float32, order=1, cval=np.nan)


def _scanned(counts: np.ndarray) -> slice:
    """The slices that were scanned, given each one's number of voxels that are not zero.

    Zeros after an abrupt end pad a resampled image. After a gradual one they are masked air.
    """
    if np.count_nonzero(counts) < 8:
        raise no_head("The image is empty or only a few slices thick")
    first, last = np.flatnonzero(counts)[[0, -1]]
    abrupt = counts > 0.1 * counts.max()
    return slice(first if abrupt[first] else 0, last + 1 if abrupt[last] else len(counts))


def no_head(cause: str) -> BadDataError:
    return BadDataError(cause, "Electrodes need an image of the whole head with its scalp.")


def _find_head(volume: Volume) -> tuple[np.ndarray, float, float, float]:
    """The deepest point of the head mask, the air's level and noise, and the level of tissue."""
    from skimage.filters import threshold_otsu

    voxel_mm = np.linalg.norm(volume.affine[:3, :3], axis=0)
    stride = np.maximum(np.rint(4 / voxel_mm), 1).astype(int)
    small = volume.data[:: stride[0], :: stride[1], :: stride[2]].astype(np.float32)
    low, high = np.percentile(small, [1, 98])
    if high <= low:
        raise no_head("The image has no contrast")
    blurred = ndimage.gaussian_filter(np.clip(small, low, high), 1)
    split = threshold_otsu(blurred.ravel())
    tissue = float(np.median(blurred[blurred > split]))

    mask = np.pad(blurred > (split + blurred.min()) / 2, 3)
    mask = ndimage.binary_fill_holes(ndimage.binary_closing(mask, iterations=2))
    depth = ndimage.distance_transform_edt(mask, sampling=voxel_mm * stride)[3:-3, 3:-3, 3:-3]
    if not 30 < depth.max() < 125:
        raise no_head("The image shows nothing of the size of a head")
    deepest = np.argwhere(depth > 0.85 * depth.max()).mean(0) * stride

    outside = small[depth == 0]
    # Defacing leaves exact zeros, which say nothing of the noise unless all of the air is masked.
    if np.count_nonzero(outside) > 0.2 * len(outside):
        outside = outside[outside != 0]
    if len(outside) < 100:
        raise no_head("The image shows no air around the head")
    lower, air = np.percentile(outside, [16, 50])
    centre = volume.affine[:3, :3] @ deepest + volume.affine[:3, 3]
    return centre, float(air), float(1.2 * (air - lower)), tissue
