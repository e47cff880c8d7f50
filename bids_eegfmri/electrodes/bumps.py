"""Round protrusions of the scalp, told by shape alone (Rodriguez 2016, ch. 3, step 1.2).

The thesis convolves with a sphere of the electrode's size after cutting away ears, nose and neck
with planes. We trace each protrusion's outline and keep those that are small, round and stand on
the skin, so that no size need be known and electrodes beside an ear are kept.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from bids_eegfmri.electrodes.rays import tangents, unit
from bids_eegfmri.electrodes.scalp import MM, Scalp

ANGLES = np.arange(24) * 2 * np.pi / 24
RADII_MM = np.arange(0.0, 13.5, 1.0)
HARMONICS = np.c_[
    np.ones(len(ANGLES)), np.cos(ANGLES), np.sin(ANGLES), np.cos(2 * ANGLES), np.sin(2 * ANGLES)
]


@dataclass(frozen=True)
class Bumps:
    """``roundness`` is the share of the outline that lies on an ellipse.

    ``ground_mm`` is the unevenness of the skin around the bump.
    """

    points_mm: np.ndarray
    radius_mm: np.ndarray
    relief_mm: np.ndarray
    roundness: np.ndarray
    elongation: np.ndarray
    top_mm: np.ndarray
    ground_mm: np.ndarray

    def __len__(self) -> int:
        return len(self.points_mm)

    def __getitem__(self, which: np.ndarray) -> "Bumps":
        return Bumps(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Bumps") -> "Bumps":
        names = [field.name for field in fields(self)]
        return Bumps(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    @property
    def contrast(self) -> np.ndarray:
        return self.relief_mm / np.maximum(self.ground_mm, 0.02)

    @property
    def clear(self) -> np.ndarray:
        """Which would be taken for electrodes without a template's word for it."""
        alone = (self.contrast > 7) & (self.roundness > 0.7)
        perfect = (self.roundness > 0.95) & (self.elongation < 1.25)
        perfect &= self.contrast > 3
        return (self.relief_mm > 0.9) & (alone & (self.elongation < 1.8) | perfect)

    @property
    def disc(self) -> np.ndarray:
        """Which are wide and circular as far as their neighbours let one see."""
        circular = (self.elongation < 1.15) & (self.roundness > 0.65)
        return circular & (self.radius_mm > 4.5) & (self.relief_mm > 2)

    def distinct(self) -> "Bumps":
        """The best of each set that overlaps."""
        merit = self.roundness**2 * self.relief_mm * self.radius_mm / self.elongation
        apart = np.linalg.norm(self.points_mm[:, None] - self.points_mm, axis=-1)
        overlap = apart < np.maximum(0.7 * (self.radius_mm[:, None] + self.radius_mm), 5)
        kept: list[int] = []
        for index in np.argsort(-merit, kind="stable"):
            if not overlap[index, kept].any():
                kept.append(index)
        return self[np.array(kept, int)]


def find_bumps(scalp: Scalp, expected_mm: np.ndarray | None = None) -> Bumps:
    """Search the whole scalp, at the sizes of a drop of gel, a pedestal and a ring."""
    grid = scalp.grid
    blurred = [grid.smooth(scalp.relief_mm, 1.5 * MM)]
    for extra_mm in (2.3, 3.0, 4.0):
        blurred.append(grid.smooth(blurred[-1], extra_mm * MM))
    blobs = [fine - broad for fine, broad in zip(blurred, blurred[1:], strict=False)]
    seeds = np.zeros(len(scalp.relief_mm), bool)
    for blob in blobs:
        seeds |= (blob > 0.08) & (blob >= grid.dilate(blob, 4 * MM))
    # A ring is found from its hole.
    seeds |= (blobs[0] < -0.15) & (blobs[0] <= grid.erode(blobs[0], 4 * MM)) & (blobs[2] > 0.05)
    seeds_mm = scalp.point(grid.directions[seeds & scalp.seen])
    if expected_mm is not None:
        seeds_mm = np.r_[seeds_mm, expected_mm]
    return _with_ground(scalp, _measure(scalp, seeds_mm))


def _with_ground(scalp: Scalp, bumps: Bumps) -> Bumps:
    """Measure the unevenness of the skin between bumps, which tells an ear from an electrode."""
    if not len(bumps):
        return bumps
    grid = scalp.grid
    shapely = bumps[(bumps.roundness > 0.7) & (bumps.elongation < 1.5)]
    skin = scalp.seen & ~scalp.near(shapely.points_mm, shapely.radius_mm + 2.5)
    relief = grid.smooth(scalp.relief_mm, 1.0 * MM)
    uneven = np.minimum(np.abs(relief - np.median(relief[skin])), 2)
    ground = grid.average(uneven, skin, 7 * MM)
    return replace(bumps, ground_mm=scalp.at(ground, bumps.points_mm))


def _measure(scalp: Scalp, seeds_mm: np.ndarray) -> Bumps:
    """The protrusions, if any, on which these points of the scalp lie."""
    points = seeds_mm
    for _ in range(4):
        first, second = tangents(unit(scalp.at(scalp.normals, points)))
        spokes = HARMONICS[:, 1, None] * first[:, None] + HARMONICS[:, 2, None] * second[:, None]
        patch = points[:, None, None] + spokes[:, :, None] * RADII_MM[:, None]
        relief = scalp.at(scalp.relief_mm, patch)
        edges, floor, peak = _trace_outlines(relief)
        shape, on_outline = _fit_ellipses(edges)
        shift = np.clip(shape[:, 1:3], -3, 3)
        points = scalp.point(
            points + shift[:, :1] * first + shift[:, 1:] * second - scalp.centre_mm
        )
        alive = (peak - floor > 0.5) & (np.isfinite(edges).mean(1) > 0.3)
        points = points[alive]
    relief, floor, peak, shape, on_outline = (
        values[alive] for values in (relief, floor, peak, shape, on_outline)
    )

    radius = shape[:, 0]
    oval = np.hypot(shape[:, 3], shape[:, 4])
    inner = np.broadcast_to(radius[:, None, None] > RADII_MM, relief.shape)
    tops = np.sort(np.where(inner, scalp.at(scalp.top_mm, patch[alive]), -np.inf).max(2), axis=1)
    bumps = Bumps(
        points_mm=points,
        radius_mm=radius,
        relief_mm=peak - floor,
        roundness=on_outline.mean(1),
        elongation=(radius + oval) / np.maximum(radius - oval, 0.1),
        top_mm=tops[:, len(ANGLES) // 2],
        ground_mm=np.zeros(len(points)),
    )
    # Ridges, such as the rim of an ear or a cable, and the corners of cuts are open on one side.
    quarters = sum(np.roll(on_outline, turn, axis=1) for turn in range(len(ANGLES) // 4))
    plausible = (
        np.all(np.asarray(quarters) > 0, axis=1)
        & (np.hypot(shape[:, 1], shape[:, 2]) < 1)
        & (radius > 1.5)
        & (radius < 10)
        & (floor < 0.6 + 0.35 * peak)
        & (bumps.roundness >= 0.5)
        & (bumps.elongation < 2.3)
        & (scalp.at(scalp.seen, points) > 0.99)
    )
    return bumps[plausible].distinct()


def find_crowded(scalp: Scalp, expected_mm: np.ndarray, radius_mm: float, top_mm: float) -> Bumps:
    """Pedestals of a known size near these points, where they touch each other.

    Their outlines are incomplete, so we look for a disc that is full, flat and partly free.
    """
    first, second = tangents(unit(scalp.at(scalp.normals, expected_mm)))
    plane = np.stack([first, second], axis=1)
    steps = np.arange(-5.0, 5.5)
    centres = expected_mm[:, None] + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ plane
    spokes = (HARMONICS[:, 1:3] @ plane)[:, None]
    tall = np.clip(2 * scalp.top_mm / top_mm - 0.7, 0, 1)
    inside, outside = (
        scalp.at(tall, centres[:, :, None] + spokes * (radius_mm + margin))
        for margin in (-1.3, 1.3)
    )
    edge = np.maximum(inside - outside, 0)
    fit = edge.mean(2) - 2 * (1 - inside).mean(2)
    rows, best = np.arange(len(fit)), fit.argmax(1)
    weight = np.maximum(fit - fit.max(1, keepdims=True) + 0.1, 0)[..., None]
    points = (weight * centres).sum(1) / weight.sum(1)
    free = edge[rows, best]
    one_sided = np.linalg.norm(free @ HARMONICS[:, 1:3], axis=1) / (free.sum(1) + 1e-6)
    ring = points[:, None] + spokes[:, 0] * (radius_mm - 2)
    lower, tops, upper = np.percentile(scalp.at(scalp.top_mm, ring), [25, 50, 75], axis=1)
    ones = np.ones(len(points))
    bumps = Bumps(
        points_mm=scalp.point(points - scalp.centre_mm),
        radius_mm=radius_mm * ones,
        relief_mm=np.median(scalp.at(scalp.relief_mm, ring), axis=1),
        roundness=np.minimum(free.mean(1), 0.5),
        elongation=ones,
        top_mm=tops,
        ground_mm=2 * ones,
    )
    return bumps[
        (inside[rows, best].mean(1) > 0.88)
        & (free.mean(1) > 0.2)
        & (upper - lower < 2.5)
        & (one_sided < 0.7)
        & (np.abs(tops / top_mm - 1) < 0.25)
        & (np.linalg.norm(points - expected_mm, axis=1) < 4.5)
    ]


def _trace_outlines(relief: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radius of half height on each spoke (NaN if none), the ground's level and the top's."""
    profile = np.median(relief, axis=1)
    # The crest is the centre of a bump or the rim of a ring, never a neighbour beyond a trough.
    highest = np.maximum.accumulate(profile * (RADII_MM >= 2), axis=1)
    fallen = np.logical_or.accumulate((profile < 0.6 * highest) & (highest > 0.7), axis=1)
    own = np.where(fallen | (RADII_MM > 6), -np.inf, profile)
    peak = own.max(1)
    crest = (own >= (peak - 0.2 * np.abs(peak))[:, None]).argmax(1)
    beyond = np.arange(len(RADII_MM)) > crest[:, None, None]
    floor = np.median(np.where(beyond, relief, np.inf).min(2), axis=1)

    excess = relief - ((peak + floor) / 2)[:, None, None]
    falls = beyond[..., 1:] & (excess[..., :-1] > 0) & (excess[..., 1:] <= 0)
    step = falls.argmax(2)[..., None]
    before = np.take_along_axis(excess, step, 2)[..., 0]
    after = np.take_along_axis(excess, step + 1, 2)[..., 0]
    edges = RADII_MM[step[..., 0]] + before / np.maximum(before - after, 1e-6)
    return np.where(falls.any(2), edges, np.nan), floor, peak


def _fit_ellipses(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each outline's first harmonics, and which of its spokes agree with them."""
    found = np.isfinite(edges)
    edges = np.where(found, edges, RADII_MM[-1])
    weights = found.astype(float)
    for _ in range(4):
        weighted = HARMONICS.T * weights[:, None]
        normal = weighted @ HARMONICS + np.diag([1e-3, 0.3, 0.3, 1, 1])
        shape = np.linalg.solve(normal, weighted @ edges[..., None])[..., 0]
        misfit = np.abs(edges - shape @ HARMONICS.T) / (0.5 + 0.08 * np.abs(shape[:, :1]))
        weights = found / (1 + misfit**2) ** 2
    return shape, found & (misfit < 1)
