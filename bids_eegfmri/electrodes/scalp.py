"""The scalp, and a map of what stands on it (Rodriguez 2016, ch. 3, step 1.1).

The thesis thresholds the whole volume and traces its shell along the image axes. We trace rays
from the centre of the cranium and then along the scalp's normals, against a threshold that follows
the local brightness of the scalp. This reads only a thin shell of the image, in world coordinates,
and does not need a closed head mask, which defacing and signal loss would break.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.electrodes.rays import RayGrid, ray_grid, unit

MM = 1 / 90  # a millimetre of scalp, in radians
COARSE_RINGS = 72  # rays 4 mm apart
FINE_RINGS = 224  # rays 1.3 mm apart
HEIGHTS_MM = np.arange(-14.0, 20.5, 1.0, dtype=np.float32)
# The scalp's edge, as a share of its brightest layer: in T1w images skin is far darker than fat.
EDGE_SHARE = 0.17


@dataclass(frozen=True)
class Scalp:
    """Maps over ``grid``, whose rays start at ``centre_mm``.

    ``relief_mm`` is the thickness of whatever gives signal in the first few millimetres above the
    skin, and ``top_mm`` its full height. ``seen`` is false where the scalp leaves the image.
    ``cranium_mm`` is the radius of the ellipsoid that fits the cranium.
    """

    centre_mm: np.ndarray
    radius_mm: np.ndarray
    cranium_mm: np.ndarray
    normals: np.ndarray
    relief_mm: np.ndarray
    top_mm: np.ndarray
    seen: np.ndarray

    @property
    def grid(self) -> RayGrid:
        return ray_grid(FINE_RINGS)

    def at(self, values: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
        """One of the maps, at points on or near the scalp."""
        return self.grid.lookup(values, points_mm - self.centre_mm)

    def point(self, directions: np.ndarray) -> np.ndarray:
        radius_mm = self.grid.lookup(self.radius_mm, directions)
        return self.centre_mm + unit(directions) * radius_mm[..., None]


class _Volume:
    """An image read at world points; NaN outside its field of view."""

    def __init__(self, data: np.ndarray, affine: np.ndarray):
        if data.dtype.kind == "f" and not np.isfinite(data).all():
            data = np.nan_to_num(data, posinf=0, neginf=0)
        # Slabs of zeros pad a resampled image, and are no more air than what lies beyond them.
        filled = data != 0
        spans = [np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        if min(map(len, spans)) < 8:
            raise _no_head("The image is empty or only a few slices thick")
        self.data = data[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        self.affine = affine.copy()
        self.affine[:3, 3] += affine[:3, :3] @ [span[0] for span in spans]

    def along(self, starts: np.ndarray, directions: np.ndarray, steps_mm: np.ndarray) -> np.ndarray:
        """Profiles, as rays x steps."""
        inverse = np.linalg.inv(self.affine)
        first = (starts @ inverse[:3, :3].T + inverse[:3, 3]).T.astype(np.float32)
        stride = (directions @ inverse[:3, :3].T).T.astype(np.float32)
        voxels = first[..., None] + stride[..., None] * steps_mm
        return ndimage.map_coordinates(self.data, voxels, np.float32, order=1, cval=np.nan)


def _no_head(cause: str) -> BadDataError:
    return BadDataError(cause, "Electrodes need an image of the whole head with its scalp.")


def find_scalp(data: np.ndarray, affine: np.ndarray) -> Scalp:
    """Trace the scalp of a 3-D image whose ``affine`` gives RAS millimetres."""
    volume = _Volume(data, affine)
    centre, air, noise, tissue = _find_head(volume)
    lowest = air + max(3 * noise, 0.04 * (tissue - air))
    coarse, fine = ray_grid(COARSE_RINGS), ray_grid(FINE_RINGS)

    threshold = max(lowest, air + 0.2 * (tissue - air))
    for _ in range(2):
        sparse = ray_grid(COARSE_RINGS // 2)
        radius, seen = _outline(volume, sparse, centre, threshold)
        centre, form = _fit_cranium(centre + sparse.directions[seen] * radius[seen, None], centre)
    cranium = _ellipsoid_radius(form, coarse.directions)
    radius, seen = _outline(volume, coarse, centre, threshold)
    radius = cranium + _floor(coarse, radius - cranium, seen, 14 * MM)
    radius = coarse.resample(radius, fine)

    for widest in (13 * MM, 9 * MM):
        radius = fine.smooth(radius, 3 * MM)
        # Pedestals stand along the normal of the head at large, not of each wrinkle.
        broad = coarse.smooth(fine.resample(radius, coarse), 6 * MM)
        normals = unit(coarse.resample(coarse.normals(broad), fine))
        profiles = volume.along(centre + fine.directions * radius[:, None], normals, HEIGHTS_MM)
        level = _edge_level(profiles, air, lowest)
        occupancy = (profiles - air) / (2 * (level[:, None] - air))
        if noise > 0.15 * np.median(level - air):
            blurred = fine.smooth(np.nan_to_num(occupancy), 0.9 * MM)
            occupancy = np.where(np.isnan(occupancy), occupancy, blurred)
        top, seen = _last_edge(occupancy, HEIGHTS_MM)
        skin = _skin(fine, top, seen, widest)
        slant = np.maximum((normals * fine.directions).sum(1), 0.5)
        radius = np.maximum(radius + skin / slant, 20)

    above = HEIGHTS_MM - skin[:, None]
    # What is near the skin counts most, so that a leaning pedestal is found at its foot.
    weight = np.clip(above + 0.5, 0, 1) * np.clip((10 - above) / 6, 0, 1)
    relief = (np.clip(np.nan_to_num(occupancy), -0.3, 1) * weight).sum(1)
    in_view = np.isfinite(np.where(np.abs(above - 1) < 1.5, occupancy, 0)).all(1)
    in_view &= (np.nan_to_num(occupancy) > 0.5).any(1)
    return Scalp(
        centre_mm=centre,
        radius_mm=radius,
        cranium_mm=_ellipsoid_radius(form, fine.directions),
        normals=normals,
        relief_mm=relief,
        top_mm=np.where(seen, top - skin, 0),
        seen=in_view,
    )


def _find_head(volume: _Volume) -> tuple[np.ndarray, float, float, float]:
    """The deepest point of the head mask, the air's level and noise, and the level of tissue."""
    from skimage.filters import threshold_otsu

    voxel_mm = np.linalg.norm(volume.affine[:3, :3], axis=0)
    stride = np.maximum(np.rint(4 / voxel_mm), 1).astype(int)
    small = volume.data[:: stride[0], :: stride[1], :: stride[2]].astype(np.float32)
    low, high = np.percentile(small, [1, 98])
    if high <= low:
        raise _no_head("The image has no contrast")
    blurred = ndimage.gaussian_filter(np.clip(small, low, high), 1)
    split = threshold_otsu(blurred.ravel())
    tissue = float(np.median(blurred[blurred > split]))

    mask = np.pad(blurred > (split + blurred.min()) / 2, 3)
    mask = ndimage.binary_fill_holes(ndimage.binary_closing(mask, iterations=2))
    depth = ndimage.distance_transform_edt(mask, sampling=voxel_mm * stride)[3:-3, 3:-3, 3:-3]
    if not 30 < depth.max() < 125:
        raise _no_head("The image shows nothing of the size of a head")
    deepest = np.argwhere(depth > 0.85 * depth.max()).mean(0) * stride

    outside = small[depth == 0]
    # Defacing leaves exact zeros, which say nothing of the noise unless all of the air is masked.
    if np.count_nonzero(outside) > 0.2 * len(outside):
        outside = outside[outside != 0]
    if len(outside) < 100:
        raise _no_head("The image shows no air around the head")
    lower, air = np.percentile(outside, [16, 50])
    centre = volume.affine[:3, :3] @ deepest + volume.affine[:3, 3]
    return centre, float(air), float(1.2 * (air - lower)), tissue


def _outline(
    volume: _Volume, grid: RayGrid, centre: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """The radius at which each ray leaves the head, and whether it does so within the image."""
    steps = np.arange(30, 160, 1.5, dtype=np.float32)
    profiles = volume.along(centre[None], grid.directions, steps) / (2 * threshold)
    # Noise and cables are thinner than the scalp; whatever lies beyond a wide gap is not head.
    solid = ndimage.binary_opening(profiles > 0.5, np.ones((1, 2), bool))
    gap = ~ndimage.maximum_filter1d(solid, 17, axis=1) & (steps > 85)
    head = solid & ~np.logical_or.accumulate(gap, axis=1)
    radius, seen = _last_edge(np.where(head, profiles, np.minimum(profiles, 0.5)), steps)
    if seen.mean() < 0.15:
        raise _no_head("Too little of the scalp lies within the image")
    return radius, seen


def _last_edge(occupancy: np.ndarray, steps_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each profile last falls through one half, and whether it is seen to do so."""
    inside = occupancy > 0.5
    last = inside.shape[1] - 1 - inside[:, ::-1].argmax(1)
    rows = np.arange(len(last))
    before, after = occupancy[rows, last], occupancy[rows, np.minimum(last + 1, len(steps_mm) - 1)]
    seen = (before > 0.5) & (after <= 0.5)
    share = np.divide(before - 0.5, before - after, out=np.zeros(len(last)), where=seen)
    return steps_mm[last] + share * (steps_mm[1] - steps_mm[0]), seen


def _ellipsoid_radius(form: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return 1 / np.linalg.norm(directions @ form, axis=1)


def _fit_cranium(points: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rounded ellipsoid through most of the points; face, neck and cuts are its outliers."""

    def form(p: np.ndarray) -> np.ndarray:
        return (np.eye(3) + p[[4, 7, 8, 7, 5, 9, 8, 9, 6]].reshape(3, 3) / 100) / p[3]

    def misfit(p: np.ndarray) -> np.ndarray:
        offsets = points - p[:3]
        return np.linalg.norm(offsets, axis=1) - _ellipsoid_radius(form(p), unit(offsets))

    p = np.r_[centre, np.median(np.linalg.norm(points - centre, axis=1)), np.zeros(6)]
    for scale_mm in (15, 10, 7, 5, 5):
        weight = 1 / (1 + (misfit(p) / scale_mm) ** 2)
        p = optimize.leastsq(lambda q, w=weight: np.r_[w * misfit(q), 2 * q[4:]], p, ftol=1e-3)[0]
    if not 45 < p[3] < 130:
        raise _no_head("The image shows nothing of the shape of a head")
    return p[:3], form(p)


def _floor(grid: RayGrid, height: np.ndarray, seen: np.ndarray, radius: float) -> np.ndarray:
    """The surface without anything narrower than ``radius``, continued where it is not seen."""
    height = np.where(seen, height, grid.average(height, seen, 12 * MM))
    return grid.smooth(grid.dilate(grid.erode(height, radius), radius), 4 * MM)


def _edge_level(profiles: np.ndarray, air: float, lowest: float) -> np.ndarray:
    """The intensity of the scalp's edge, which follows the bias field and any loss of signal."""
    coarse, fine = ray_grid(COARSE_RINGS), ray_grid(FINE_RINGS)
    brightest = np.nan_to_num(profiles[:, (HEIGHTS_MM >= -9) & (HEIGHTS_MM <= 0)]).max(1)
    brightest = coarse.smooth(fine.resample(brightest, coarse), 7 * MM)
    level = np.maximum(air + EDGE_SHARE * (brightest - air), lowest)
    return coarse.resample(level, fine).astype(np.float32)


def _skin(grid: RayGrid, top_mm: np.ndarray, seen: np.ndarray, widest: float) -> np.ndarray:
    """A smooth surface through the bare skin, under pits' rims and bumps up to ``widest`` in radius."""
    skin = _floor(grid, top_mm, seen, widest)
    above = top_mm - skin
    skin = skin + grid.average(above, seen & (np.abs(above) < 1.5), 6 * MM)
    # Bumps are marked once, against a stiff surface; a supple one would climb their flanks.
    above = top_mm - skin
    raised = above - _floor(grid, np.maximum(above, -0.3), seen, 9 * MM)
    weights = seen * np.where(grid.dilate(raised > 0.8, 2.5 * MM), 0.03 * (raised < 1), 1)
    for _ in range(2):
        above = top_mm - skin
        skin = skin + grid.average(above, weights * (above > -3), 4 * MM)
    return skin
