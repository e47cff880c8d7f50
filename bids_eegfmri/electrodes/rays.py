"""An even grid of directions, on which the scalp is an image without edges or distortion."""

from functools import cache

import numpy as np
from scipy import sparse


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def tangents(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two unit vectors that make a right-handed frame with each normal."""
    helper = np.where(np.abs(normals[..., 2:]) < 0.9, [0.0, 0.0, 1.0], [1.0, 0.0, 0.0])
    first = unit(np.cross(helper, normals))
    return first, np.cross(normals, first)


class RayGrid:
    """Rings of latitude, each with as many rays as keep them ``step`` radians apart."""

    def __init__(self, n_rings: int):
        self.step = np.pi / n_rings
        polar = (np.arange(n_rings) + 0.5) * self.step
        self._counts = np.rint(2 * n_rings * np.sin(polar)).astype(int)
        self._starts = np.cumsum(self._counts) - self._counts
        ring = np.repeat(np.arange(n_rings), self._counts)
        azimuth = 2 * np.pi * (np.arange(len(ring)) - self._starts[ring]) / self._counts[ring]
        sine = np.sin(polar[ring])
        self.directions = np.c_[sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(polar[ring])]

        first, second = tangents(self.directions)
        around = self.directions + self.step * np.stack([first, second, -first, -second])
        index, weight = self._corners(around)
        rows = np.broadcast_to(np.arange(len(ring)), index.shape)
        shape = (len(ring), len(ring))
        spread = sparse.csr_array((weight.ravel() / 5, (rows.ravel(), index.ravel())), shape)
        self._blur = (spread + sparse.eye_array(len(ring)) / 5).tocsr().astype(np.float32)
        # Square steps along and across the diagonals, taken in turn, fill an octagon.
        diagonals = around + np.roll(around, 1, axis=0) - self.directions
        self._neighbours = [
            np.take_along_axis(near, share.argmax(0)[None], 0)[0]
            for near, share in ((index, weight), self._corners(diagonals))
        ]
        self._around = index, weight
        self._resamplers: dict[RayGrid, sparse.csr_array] = {}

    def _corners(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four rays around each direction and their weights, along a new first axis."""
        x, y, z = np.moveaxis(directions, -1, 0)
        row = np.arctan2(np.hypot(x, y), z) / self.step - 0.5
        row = np.clip(row, 0, len(self._counts) - 1.001)
        turn = np.arctan2(y, x) / (2 * np.pi) + 1
        upper = row.astype(int)
        index, weight = [], []
        for ring, share in ((upper, upper + 1 - row), (upper + 1, row - upper)):
            count, start = self._counts[ring], self._starts[ring]
            column = turn * count
            left = column.astype(int)
            index += [start + left % count, start + (left + 1) % count]
            weight += [share * (left + 1 - column), share * (column - left)]
        return np.stack(index), np.stack(weight)

    def lookup(self, values: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Interpolate a value or a vector per ray; the directions may have any length."""
        index, weight = self._corners(directions)
        return (values[index] * (weight if values.ndim == 1 else weight[..., None])).sum(0)

    def resample(self, values: np.ndarray, onto: "RayGrid") -> np.ndarray:
        """A map of this grid, on another."""
        if onto not in self._resamplers:
            index, weight = self._corners(onto.directions)
            rows = np.broadcast_to(np.arange(index.shape[1]), index.shape)
            self._resamplers[onto] = sparse.csr_array(
                (weight.ravel(), (rows.ravel(), index.ravel())), (index.shape[1], len(values))
            )
        return self._resamplers[onto] @ values

    def smooth(self, values: np.ndarray, sigma: float) -> np.ndarray:
        """Blur by diffusion, to a Gaussian of about ``sigma`` radians."""
        if sigma > 4 * self.step:  # the passes needed grow with the square of the width
            coarse = ray_grid(len(self._counts) // 2)
            values = self.resample(self.smooth(values, self.step), coarse)
            values = coarse.smooth(values, np.sqrt(sigma**2 - 1.8 * self.step**2))
            return coarse.resample(values, self)
        values = values.astype(np.float32)
        # One pass adds a variance of about 0.47 squared steps along each axis.
        for _ in range(round((sigma / self.step) ** 2 / 0.47)):
            values = self._blur @ values
        return values

    def average(self, values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
        """A weighted blur, which falls to zero far from any weight."""
        return self.smooth(values * weights, sigma) / (self.smooth(weights, sigma) + 1e-3)

    def dilate(self, values: np.ndarray, radius: float) -> np.ndarray:
        """The largest value within about ``radius`` radians."""
        for count in range(round(radius / self.step)):
            values = np.maximum(values, values[self._neighbours[count % 3 == 1]].max(0))
        return values

    def erode(self, values: np.ndarray, radius: float) -> np.ndarray:
        return -self.dilate(-values, radius)

    def normals(self, radius_mm: np.ndarray) -> np.ndarray:
        """The outward normals of the surface that has this radius along each ray."""
        index, weight = self._around
        around = (radius_mm[index] * weight).sum(0)
        slope = (around[:2] - around[2:]) / (2 * self.step * radius_mm)
        first, second = tangents(self.directions)
        return unit(self.directions - slope[0, :, None] * first - slope[1, :, None] * second)


@cache
def ray_grid(n_rings: int) -> RayGrid:
    return RayGrid(n_rings)
