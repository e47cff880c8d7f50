"""Least squares on the whitened series, and the threshold that surrogate events reach in it."""

import numpy as np

from bids_eegfmri.glm.conditions import Condition
from bids_eegfmri.glm.design import Design, orthonormal
from bids_eegfmri.glm.maps import Estimate, t_to_z
from bids_eegfmri.glm.noise import Whitened

# Voxels beyond this z may respond to the real events, which regular surrogates would resemble.
RESPONDING_Z = 3.5
_BLOCK = 2048


def fit_condition(
    data: Whitened, design: Design, condition: Condition, usable: np.ndarray
) -> Estimate:
    """The effect at each usable lag, given the other columns of that lag's model."""
    terms = design.terms[condition.label]
    effect, variance = np.zeros((2, len(terms), data.mask.sum()), dtype=np.float32)
    dofs = []
    for lag in np.flatnonzero(usable):
        columns = design.kept_rows([terms[lag].column, *terms[lag].covariates])
        for band in data.bands:
            projected = data.project(band, columns)
            others = orthonormal(projected[:, 1:])
            own = projected[:, 0] - others @ (others.T @ projected[:, 0])
            length = np.linalg.norm(own)
            fit = np.vstack([own / length, others.T]).astype(np.float32) @ band.residuals
            dofs.append(len(own) - band.nuisance.shape[1] - len(fit))
            unexplained = np.maximum(1 - np.sum(fit**2, axis=0), 1e-6)
            effect[lag, band.voxels] = fit[0] * band.norms / length
            variance[lag, band.voxels] = unexplained / dofs[-1] * (band.norms / length) ** 2
    return Estimate(
        condition.name,
        condition.label,
        design.count_events(condition),
        design.basis.lags_s,
        data.grid,
        data.mask,
        effect,
        variance,
        min(dofs),
    )


def surrogate_threshold(
    data: Whitened, design: Design, condition: Condition, quiet: np.ndarray, alpha: float
) -> float:
    """The largest |z| over lags and ``quiet`` voxels that a share alpha of surrogates exceeds.

    The maximum statistic of Nichols and Holmes (2002), Hum Brain Mapp 15:1-25, with events moved
    in place of labels. It holds where real noise is not AR(1) or not Gaussian.
    """
    n_surrogates = max(199, int(np.ceil(2 / alpha)) - 1)
    rng = np.random.default_rng(0)
    basis = design.basis
    regressors = np.hstack(
        [
            basis.regressors(condition, condition.surrogate(basis.clock, rng))[design.kept]
            for _ in range(n_surrogates)
        ]
    )
    largest = np.zeros(regressors.shape[1])
    for band in data.bands:
        projected = data.project(band, regressors)
        lengths = np.linalg.norm(projected, axis=0)
        unit = (projected / np.where(lengths > 1e-3, lengths, np.inf)).T.astype(np.float32)
        residuals = band.residuals[:, quiet[band.voxels]]
        for start in range(0, residuals.shape[1], _BLOCK):
            fit = unit @ residuals[:, start : start + _BLOCK]
            largest = np.maximum(largest, np.maximum(fit.max(axis=1), -fit.min(axis=1)))
    maxima = np.sort(largest.reshape(n_surrogates, -1).max(axis=1))
    correlation = min(maxima[-int(alpha * (n_surrogates + 1) + 1e-9)], 1 - 1e-6)
    dof = len(data.volumes) - data.bands[0].nuisance.shape[1] - 1
    return float(t_to_z(correlation * np.sqrt(dof / (1 - correlation**2)), dof))
