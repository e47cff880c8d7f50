"""The BOLD series smoothed, prewhitened and freed of confounds, ready for any regressor.

AR(1) coefficients are corrected for bias and smoothed by 15 mm, after Worsley et al. (2002),
NeuroImage 15:1-15. We estimate them without the EEG regressors, so that real and surrogate events
meet the same noise model. nilearn's fit is not used because it cannot whiten across censored
volumes, and would start afresh for each of the thousand surrogate regressors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.glm.design import orthonormal
from bids_eegfmri.motion.rigid import Grid

AR_FWHM_MM = 15.0
AR_STEP = 0.025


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
) -> Whitened:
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
    if not alive.any():
        return Whitened(grid, mask, volumes, [], 0.0)
    data = data[:, alive]
    data -= mean[alive]
    data *= 100 / mean[alive]

    basis = orthonormal(nuisance)
    data -= basis.astype(np.float32) @ (basis.T.astype(np.float32) @ data)
    rho = _smooth_within(_ar_coefficients(data, basis, volumes), mask, grid)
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


def _ar_coefficients(residuals: np.ndarray, basis: np.ndarray, volumes: np.ndarray) -> np.ndarray:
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
