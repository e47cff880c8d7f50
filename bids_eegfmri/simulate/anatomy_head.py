"""A head that can be sampled at any point: one anatomy for the structural and the BOLD images.

Coordinates are RAS millimetres, with the origin at the centre of the cranium. Every organ is an
approximate signed distance (negative inside), painted in turn with a partial-volume edge.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


class Tissue(IntEnum):
    AIR = 0
    SKIN = 1
    FAT = 2
    BONE = 3
    CSF = 4
    GREY = 5
    WHITE = 6
    EYE = 7
    MUSCLE = 8


# In the order of Tissue. BOLD is T2*-weighted with the fat suppressed.
BRIGHTNESS = {
    "T1w": (0, 430, 950, 70, 130, 450, 720, 120, 380),
    "T2w": (0, 300, 620, 50, 1000, 480, 340, 950, 190),
    "PDw": (0, 640, 850, 220, 800, 760, 650, 780, 600),
    "bold": (0, 90, 40, 15, 1000, 800, 620, 700, 130),
}

Coordinates = tuple[np.ndarray, np.ndarray, np.ndarray]


def _ellipsoid(p: Coordinates, centre: ArrayLike, radii: ArrayLike) -> np.ndarray:
    c, r = np.asarray(centre, np.float32), np.asarray(radii, np.float32)
    u, v, w = (((p[i] - c[i]) / r[i]) ** 2 for i in range(3))
    level = np.sqrt(u + v + w) + np.float32(1e-6)
    slope = np.sqrt(u / r[0] ** 2 + v / r[1] ** 2 + w / r[2] ** 2) + np.float32(1e-8)
    return (level - 1) * level / slope


def _blend(a: np.ndarray, b: np.ndarray, width_mm: float) -> np.ndarray:
    """The union of two shapes with a fillet where they meet."""
    overlap = np.maximum(width_mm - np.abs(a - b), 0)
    return np.minimum(a, b) - overlap * overlap / (4 * width_mm)


@dataclass(frozen=True)
class Head:
    """``scale`` stretches an average adult head; ``phases`` set its folds and its unevenness."""

    scale: tuple[float, float, float]
    phases: tuple[float, ...]

    def tissue(self, points_mm: ArrayLike) -> np.ndarray:
        """The Tissue at each of the points (..., 3)."""
        p = _split(points_mm)
        labels = np.zeros(p[0].shape, np.uint8)
        for tissue, distance in self._organs(p):
            labels[distance < 0] = tissue
        return labels

    def intensity(self, points_mm: ArrayLike, contrast: str, edge_mm: float = 1.0) -> np.ndarray:
        """The noise-free signal at the points (..., 3), with edges about ``edge_mm`` wide."""
        return self.paint(_split(points_mm), contrast, edge_mm)

    def paint(self, p: Coordinates, contrast: str, edge_mm: float) -> np.ndarray:
        """As ``intensity``, for x, y and z that broadcast, which is faster on a grid."""
        image = np.zeros(np.broadcast_shapes(*(axis.shape for axis in p)), np.float32)
        for tissue, distance in self._organs(p):
            share = np.clip(0.5 - distance / np.float32(1.3 * edge_mm), 0, 1)
            image += share * (BRIGHTNESS[contrast][tissue] - image)
        return image

    def scalp_distance(self, points_mm: ArrayLike) -> np.ndarray:
        """Roughly the height above the skin, leaving out the ears."""
        return self._skin(self._average(_split(points_mm)))[1]

    def scalp_point(self, directions: ArrayLike) -> np.ndarray:
        """Where rays from the origin leave the skin, passing through no ear."""
        rays = np.asarray(directions, float)
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        inner, outer = np.full(rays.shape[:-1], 30.0), np.full(rays.shape[:-1], 200.0)
        for _ in range(16):
            middle = (inner + outer) / 2
            inside = self.scalp_distance(rays * middle[..., None]) < 0
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return rays * inner[..., None]

    def cortex_point(self, direction: ArrayLike) -> np.ndarray:
        """A point of grey matter a few millimetres under the brain's surface."""
        ray = np.asarray(direction, float) / np.linalg.norm(direction)
        points = np.arange(110.0, 0, -0.5)[:, None] * ray
        grey = points[self.tissue(points) == Tissue.GREY]
        return grey[min(6, len(grey) - 1)]

    @property
    def fiducials_mm(self) -> dict[str, np.ndarray]:
        rays = np.array([(0, 92, -24), (-74, 2, -38), (74, 2, -38)]) * self.scale
        return dict(zip(("nasion", "lpa", "rpa"), self.scalp_point(rays), strict=True))

    def _average(self, p: Coordinates) -> Coordinates:
        return p[0] / self.scale[0], p[1] / self.scale[1], p[2] / self.scale[2]

    def _skin(self, p: Coordinates) -> tuple[np.ndarray, np.ndarray]:
        """Distances to the cranium alone, and to the skin of cranium, face, neck and nose."""
        x, y, z = p
        a = self.phases
        cranium = _ellipsoid(p, (0, 0, 0), (77, 97, 86))
        cranium += 1.8 * np.sin(x / 37 + a[0]) * np.sin(y / 31 + a[1]) * np.cos(z / 43 + a[2])
        cranium += 0.5 * np.sin(x / 11 + a[3]) * np.sin(y / 13 + a[4]) * np.sin(z / 12 + a[5])
        skin = _blend(cranium, _ellipsoid(p, (0, 36, -68), (62, 58, 70)), 14)
        neck = np.maximum(np.hypot(x, (y + 14) * 0.95) - 54, z + 20)
        skin = _blend(skin, neck, 22)
        nose = _ellipsoid((x, y + 0.42 * (z + 56), z), (0, 99, -56), (12, 17, 23))
        return cranium, _blend(skin, nose, 6)

    def _organs(self, world: Coordinates) -> Iterator[tuple[Tissue, np.ndarray]]:
        p = x, y, z = self._average(world)
        a = self.phases
        side = np.abs(x)
        mirrored = (side, y, z)
        cranium, skin = self._skin(p)

        flared = (side + 0.35 * (y + 14) - 0.15 * (z + 36), y, z)
        ear = np.maximum(
            _ellipsoid(flared, (76, -14, -36), (6, 16, 29)),
            -_ellipsoid(flared, (82, -12, -38), (6, 10, 18)),
        )
        yield Tissue.SKIN, _blend(skin, ear, 3)
        yield Tissue.FAT, skin + 2
        yield Tissue.MUSCLE, skin + 5.5
        # The floor of the skull rises from the back of the head to above the eyes.
        vault = np.maximum(cranium, -48 + 17 * np.tanh((y - 25) / 22) - z)
        yield Tissue.BONE, vault + 6.5
        yield Tissue.CSF, vault + 12
        folds = self._folds(p)
        brain = np.maximum(vault + 14, np.minimum(1 - np.abs(x - np.sin(y / 30)), z - 14))
        sulci = np.minimum(0.9 - 3 * np.abs(folds), vault + 28)
        yield Tissue.GREY, np.maximum(brain, sulci)
        yield Tissue.WHITE, np.maximum(brain + 3.5, sulci + 3)
        yield Tissue.GREY, _ellipsoid(mirrored, (17, -2, -4), (11, 19, 10))
        arched = (side - 0.004 * y * y, y, z + 0.009 * y * y + 0.08 * np.sin(a[6]) * x)
        yield Tissue.CSF, _ellipsoid(arched, (8, -4, 15), (6, 36, 7))
        yield Tissue.WHITE, np.maximum(np.hypot(x, y + 16) - 8, z + 22)
        yield Tissue.EYE, _ellipsoid(mirrored, (31, 70, -36), (12, 12, 12))
        yield Tissue.AIR, _ellipsoid(mirrored, (17, 62, -68), (11, 17, 14))
        yield Tissue.AIR, np.maximum(np.hypot(y + 6, z + 40) - 3.5, 52 - side)

    def _folds(self, p: Coordinates) -> np.ndarray:
        """A field whose zero level winds like sulci and nowhere repeats."""
        x, y, z = p
        a = self.phases
        u = x / 6.1 + 1.3 * np.sin(y / 17 + a[7])
        v = y / 6.9 + 1.3 * np.sin(z / 15 + a[8])
        w = z / 5.7 + 1.3 * np.sin(x / 19 + a[9])
        return np.sin(u + a[10]) + np.sin(v + a[11]) + np.sin(w + a[12])


def _split(points_mm: ArrayLike) -> Coordinates:
    x, y, z = np.ascontiguousarray(np.moveaxis(np.asarray(points_mm, np.float32), -1, 0))
    return x, y, z


def make_head(seed: int) -> Head:
    """One person's head."""
    rng = np.random.default_rng([seed, 7])
    x, y, z = (rng.uniform(0.96, 1.03) * rng.uniform(0.96, 1.04, 3)).tolist()
    return Head((x, y, z), tuple(rng.uniform(0, 2 * np.pi, 13).tolist()))
