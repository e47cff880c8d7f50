"""The scalp, and a map of what stands on it (Rodriguez 2016, ch. 3, step 1.1).

The thesis thresholds the whole volume and traces its shell along the image axes. We trace rays
from the centre of the cranium and then along the scalp's normals, against a threshold that follows
the local brightness of the scalp. This reads only a thin shell of the image, in world coordinates,
and does not need a closed head mask, which defacing and signal loss would break.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import KDTree

from bids_eegfmri.electrodes.rays import RayGrid, ray_grid, unit
from bids_eegfmri.electrodes.volume import Volume, no_head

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

    def exposed(self, points_mm: np.ndarray) -> np.ndarray:
        """Which points lie so deep that they may be on tissue laid bare by defacing."""
        return self.at(self.radius_mm - self.cranium_mm, points_mm) < -12

    def near(self, points_mm: np.ndarray, reach_mm: np.ndarray) -> np.ndarray:
        """Which rays meet the scalp within reach of one of the points."""
        tree = KDTree(self.centre_mm + self.grid.directions * self.radius_mm[:, None])
        mask = np.zeros(len(self.radius_mm), bool)
        for rays in tree.query_ball_point(points_mm, reach_mm):
            mask[rays] = True
        return mask

    def point(self, directions: np.ndarray) -> np.ndarray:
        radius_mm = self.grid.lookup(self.radius_mm, directions)
        return self.centre_mm + unit(directions) * radius_mm[..., None]


def find_scalp(volume: Volume) -> Scalp:
    """Trace the scalp as the surface on which everything narrow stands."""
    coarse, fine = ray_grid(COARSE_RINGS), ray_grid(FINE_RINGS)
    centre = volume.deepest_mm
    radius, seen = _outline(volume, coarse, centre)
    for _ in range(2):
        points = centre + coarse.directions[seen] * radius[seen, None]
        centre, form = _fit_cranium(points[::5], centre)
        cranium = _ellipsoid_radius(form, coarse.directions)
        radius, seen = _outline(volume, coarse, centre)
        radius = cranium + _floor(coarse, radius - cranium, seen, 18 * MM)
    radius = coarse.resample(radius, fine)

    cranium = _ellipsoid_radius(form, fine.directions)
    for _ in range(2):
        shell = _Shell(volume, centre, fine.smooth(radius, 3 * MM))
        skin = _skin_under_bumps(fine, shell.top_mm, shell.seen)
        radius = shell.radius_at(skin)
    return shell.scalp(skin, cranium)


def refit_scalp(volume: Volume, scalp: Scalp, covered: np.ndarray, low_mm: float) -> Scalp:
    """Trace the scalp again, now as the middle of the skin between the electrodes.

    The first surface climbs the flanks of soft bumps and sinks into every flaw of the skin. Where
    an electrode may have ``covered`` it, only what is lower than ``low_mm`` counts as skin.
    """
    grid = scalp.grid
    shell = _Shell(volume, scalp.centre_mm, grid.smooth(scalp.radius_mm, 4 * MM))
    climbed = grid.dilate(scalp.radius_mm - grid.smooth(scalp.radius_mm, 8 * MM) > 3, 4 * MM)
    bare = shell.seen & np.where(covered, (scalp.top_mm < low_mm) & ~climbed, scalp.top_mm < 7)
    # The start is carried across the electrodes from the skin around them.
    height = shell.radius_mm - scalp.cranium_mm
    target = height + shell.top_mm / shell.slant
    skin = (grid.average(target, bare + 0.002, 12 * MM) - height) * shell.slant
    for sigma_mm, scale_mm in ((9, 8.0), (6, 5.0), (5, 3.0), (4, 2.0), (4, 1.2)):
        above = shell.top_mm - skin
        weights = np.where(covered, 0.4 * (above < min(low_mm, scale_mm / 2)), 1)
        weights = weights / (1 + (above / scale_mm) ** 2) ** 2
        skin = skin + grid.average(above, weights * shell.seen, sigma_mm * MM)
    return shell.scalp(skin, scalp.cranium_mm)


class _Shell:
    """The image along the normals of a surface near the scalp, where 0 is air and 1 is tissue."""

    def __init__(self, volume: Volume, centre_mm: np.ndarray, radius_mm: np.ndarray):
        coarse, fine = ray_grid(COARSE_RINGS), ray_grid(FINE_RINGS)
        self.centre_mm, self.radius_mm = centre_mm, radius_mm
        # Pedestals stand along the normal of the head at large, not of each wrinkle.
        broad = coarse.smooth(fine.resample(radius_mm, coarse), 8 * MM)
        self.normals = unit(coarse.resample(coarse.normals(broad), fine))
        self.slant = np.maximum((self.normals * fine.directions).sum(1), 0.5)
        starts = centre_mm + fine.directions * radius_mm[:, None]
        profiles = volume.along(starts, self.normals, HEIGHTS_MM)
        contrast = _edge_level(profiles, volume.air, volume.lowest) - volume.air
        self.occupancy = (profiles - volume.air) / (2 * contrast[:, None])
        if volume.noise > 0.15 * np.median(contrast):
            blurred = fine.smooth(np.nan_to_num(self.occupancy), 0.9 * MM)
            self.occupancy = np.where(np.isnan(profiles), profiles, blurred)
        self.top_mm, self.seen = _last_edge(self.occupancy, HEIGHTS_MM)

    def radius_at(self, height_mm: np.ndarray) -> np.ndarray:
        return np.maximum(self.radius_mm + height_mm / self.slant, 20)

    def scalp(self, skin_mm: np.ndarray, cranium_mm: np.ndarray) -> Scalp:
        above = HEIGHTS_MM - skin_mm[:, None].astype(np.float32)
        filled = np.clip(np.nan_to_num(self.occupancy), -0.3, 1)
        # What is near the skin counts most, so that a leaning pedestal is found at its foot.
        weight = np.clip(above + 0.5, 0, 1) * np.clip((10 - above) / 6, 0, 1)
        cut_off = (np.isnan(self.occupancy) & (np.abs(above - 1) < 1.5)).any(1)
        reached = (filled > 0.5).any(1)
        return Scalp(
            centre_mm=self.centre_mm,
            radius_mm=self.radius_at(skin_mm),
            cranium_mm=cranium_mm,
            normals=self.normals,
            relief_mm=(filled * weight).sum(1),
            top_mm=np.where(reached, self.top_mm - skin_mm, 0),
            seen=reached & ~cut_off,
        )


def _outline(volume: Volume, grid: RayGrid, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radius at which each ray leaves the head, and whether it does so within the image."""
    steps = np.arange(30, 160, 1.5, dtype=np.float32)
    profiles = volume.along(centre[None], grid.directions, steps)
    # Under the cables the whole scalp may be dark.
    brightest = np.nan_to_num(profiles[:, steps > 60]).max(1)
    share = 0.25 * (np.minimum(brightest, 0.8 * volume.tissue) - volume.air)
    profiles /= 2 * np.maximum(volume.air + share, volume.lowest)[:, None]
    # Noise and cables are thinner than the scalp; whatever lies beyond a wide gap is not head.
    solid = ndimage.binary_opening(profiles > 0.5, np.ones((1, 2), bool))
    gap = ~ndimage.maximum_filter1d(solid, 17, axis=1) & (steps > 85)
    head = solid & ~np.logical_or.accumulate(gap, axis=1)
    radius, seen = _last_edge(np.where(head, profiles, np.minimum(profiles, 0.5)), steps)
    if seen.mean() < 0.15:
        raise no_head("Too little of the scalp lies within the image")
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
        raise no_head("The image shows nothing of the shape of a head")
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


def _skin_under_bumps(grid: RayGrid, top_mm: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A smooth surface through the bare skin, passing under bumps and over pits."""
    skin = _floor(grid, top_mm, seen, 13 * MM)
    above = top_mm - skin
    skin = skin + grid.average(above, seen & (np.abs(above) < 1.5), 6 * MM)
    # Bumps are marked once, against a stiff surface; a supple one would climb their flanks.
    above = top_mm - skin
    raised = above - _floor(grid, np.maximum(above, -0.3), seen, 12 * MM)
    weights = seen * np.where(grid.dilate(raised > 0.8, 2.5 * MM), 0.03 * (raised < 1), 1)
    for _ in range(2):
        above = top_mm - skin
        skin = skin + grid.average(above, weights * (above > -3), 4 * MM)
    return skin
