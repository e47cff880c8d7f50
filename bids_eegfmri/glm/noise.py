"""The BOLD series smoothed, prewhitened and freed of confounds, ready for any regressor.

AR(1) coefficients are corrected for bias and smoothed by 15 mm, after Worsley et al. (2002),
NeuroImage 15:1-15. We estimate them without the EEG regressors, so that real and surrogate events
meet the same noise model. nilearn's fit is not used because it cannot whiten across censored
volumes, and would start afresh for each of the thousand surrogate regressors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_eegfmri.glm.design import orthonormal
from bids_eegfmri.motion.rigid import Grid

AR_FWHM_MM = 15.0
AR_STEP = 0.025
# The components of a handful of voxels would be those voxels themselves.
VOXELS_PER_COMPONENT = 100
_BLOCK = 4096


@dataclass(frozen=True)
class Band:
    """The voxels that share an AR(1) coefficient.

    ``residuals`` (volumes, voxels) have unit length; ``norms`` are their lengths in percent.
    """

    rho: float
    voxels: np.ndarray
    nuisance: np.ndarray
    residuals: np.ndarray
    norms: np.ndarray


@dataclass(frozen=True)
class Whitened:
    grid: Grid
    mask: np.ndarray
    volumes: np.ndarray
    bands: list[Band]
    median_rho: float

    def project(self, band: Band, regressors: np.ndarray) -> np.ndarray:
        """Regressors (kept volumes, n) treated as the band's data were."""
        white = whiten(regressors, band.rho, self.volumes)
        return white - band.nuisance @ (band.nuisance.T @ white)


@dataclass(frozen=True)
class Prepared:
    """``residuals`` (volumes, voxels) are in percent, and free of the orthonormal ``nuisance``."""

    grid: Grid
    mask: np.ndarray
    volumes: np.ndarray
    nuisance: np.ndarray
    residuals: np.ndarray
    components: np.ndarray

    @cached_property
    def plain(self) -> Whitened:
        return _whiten_series(self, self.components[:, :0])

    @cached_property
    def denoised(self) -> Whitened:
        return _whiten_series(self, self.components)


def whiten(rows: np.ndarray, rho: float, volumes: np.ndarray) -> np.ndarray:
    """Exact AR(1) whitening of rows that stand for the given volumes, gaps and all."""
    carried = (rho ** np.diff(volumes))[:, None].astype(rows.dtype)
    return np.vstack([rows[:1], (rows[1:] - carried * rows[:-1]) / np.sqrt(1 - carried**2)])


def prepare(
    series: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    kept: np.ndarray,
    nuisance: np.ndarray,
    fwhm_mm: float,
    n_components: int,
) -> Prepared:
    """From a series (x, y, z, volumes) and the nuisance columns of its kept volumes."""
    volumes = np.flatnonzero(kept)
    sigma = grid.sigma_voxels(fwhm_mm)
    data = np.empty((len(volumes), mask.sum()), dtype=np.float32)
    for row, volume in enumerate(volumes):
        data[row] = ndimage.gaussian_filter(series[..., volume], sigma, output=np.float32)[mask]
    mean = data.mean(axis=0, dtype=float)
    alive = (mean > 0) & (np.ptp(data, axis=0) > 1e-5 * mean)
    mask = mask.copy()
    mask[mask] = alive
    data = data[:, alive]
    data -= mean[alive]
    data *= 100 / mean[alive]

    basis = orthonormal(nuisance)
    data -= basis.astype(np.float32) @ (basis.T.astype(np.float32) @ data)
    components = _principal_components(data, min(n_components, alive.sum() // VOXELS_PER_COMPONENT))
    return Prepared(grid, mask, volumes, basis, data, components)


def _principal_components(data: np.ndarray, count: int) -> np.ndarray:
    """The strongest time courses, with an SD of 1; every voxel weighs the same."""
    if count < 1:
        return np.zeros((len(data), 0))
    products = np.zeros((len(data), len(data)))
    for start in range(0, data.shape[1], _BLOCK):
        block = data[:, start : start + _BLOCK].astype(float)
        block /= np.maximum(np.linalg.norm(block, axis=0), 1e-12)
        products += block @ block.T
    variances, courses = np.linalg.eigh(products)
    courses = courses[:, variances > 1e-6 * variances[-1]][:, ::-1][:, :count]
    signs = np.sign(courses[np.abs(courses).argmax(axis=0), np.arange(courses.shape[1])])
    return courses * signs * np.sqrt(len(data))


def _whiten_series(series: Prepared, components: np.ndarray) -> Whitened:
    grid, mask, volumes, data = series.grid, series.mask, series.volumes, series.residuals
    extra = orthonormal(components)
    if extra.size:
        data = data - extra.astype(np.float32) @ (extra.T.astype(np.float32) @ data)
    basis = np.hstack([series.nuisance, extra])
    rho = _smooth_within(ar_coefficients(data, basis, volumes), mask, grid)
    steps = np.rint(rho / AR_STEP)
    bands = []
    for step in np.unique(steps):
        voxels = np.flatnonzero(steps == step)
        coefficient = float(step * AR_STEP)
        white_basis = np.linalg.qr(whiten(basis, coefficient, volumes))[0]
        white = whiten(data[:, voxels].astype(float), coefficient, volumes)
        white -= white_basis @ (white_basis.T @ white)
        norms = np.maximum(np.linalg.norm(white, axis=0), 1e-12)
        bands.append(Band(coefficient, voxels, white_basis, (white / norms).astype("f4"), norms))
    return Whitened(grid, mask, volumes, bands, float(np.median(rho)))


def ar_coefficients(residuals: np.ndarray, basis: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The coefficient whose noise would leave the lag-1 correlation seen after the regression."""
    adjacent = np.diff(volumes) == 1
    if not adjacent.any():
        return np.zeros(residuals.shape[1])
    products = np.einsum("t,tv,tv->v", adjacent.astype("f4"), residuals[1:], residuals[:-1])
    seen = products / np.maximum(np.einsum("tv,tv->v", residuals, residuals), 1e-20)

    forming = np.eye(len(volumes)) - basis @ basis.T
    lagged = forming[1:][adjacent].T @ forming[:-1][adjacent]
    distance = np.abs(volumes[:, None] - volumes).ravel()
    candidates = np.linspace(-0.6, 0.95, 63)
    top, bottom = (
        np.polynomial.polynomial.polyval(candidates, np.bincount(distance, matrix.ravel()))
        for matrix in (lagged, forming)
    )
    return np.interp(seen, np.maximum.accumulate(top / bottom), candidates)


def _smooth_within(values: np.ndarray, mask: np.ndarray, grid: Grid) -> np.ndarray:
    volume = np.zeros(mask.shape)
    volume[mask] = values
    sigma = grid.sigma_voxels(AR_FWHM_MM)
    weight = ndimage.gaussian_filter(mask.astype(float), sigma)
    return ndimage.gaussian_filter(volume, sigma)[mask] / weight[mask]
