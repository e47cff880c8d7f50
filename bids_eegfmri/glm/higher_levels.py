"""Fixed effects over a participant's runs, and a one-sample test over participants."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_eegfmri.glm.first_level import Result
from bids_eegfmri.glm.maps import Estimate, find_clusters, t_to_z
from bids_eegfmri.motion.rigid import Grid, resample

MIN_PARTICIPANTS = 3
N_FLIPS = 2048


def fixed_effects(
    estimates: Sequence[Estimate], grid: Grid, to_runs: Sequence[np.ndarray]
) -> Estimate:
    """The mean weighted by precision; ``to_runs`` take the grid's world to each estimate's."""
    first = estimates[0]
    total, precision = np.zeros((2, len(first.lags_s), *grid.shape), dtype=np.float32)
    dof = np.zeros(grid.shape)
    for estimate, matrix in zip(estimates, to_runs, strict=True):
        inside = resample(estimate.mask, estimate.grid, grid, matrix) > 0.5
        dof += inside * np.min(estimate.dof)
        known = estimate.variance > 0
        weights = np.divide(1, estimate.variance, np.zeros(known.shape), where=known)
        for sums, values in ((precision, weights), (total, weights * estimate.effect)):
            for lag, row in enumerate(values):
                sums[lag] += inside * resample(estimate.volume(row), estimate.grid, grid, matrix)
    mask = dof > 0
    weights = precision[:, mask]
    variance = np.divide(1, weights, np.zeros_like(weights), where=weights > 0)
    counts = [estimate.n_events for estimate in estimates if estimate.n_events is not None]
    return replace(
        first,
        n_events=sum(counts) if counts else None,
        grid=grid,
        mask=mask,
        effect=total[:, mask] * variance,
        variance=variance,
        dof=dof[mask],
    )


def combine_results(
    results: Sequence[Result], grid: Grid, to_runs: Sequence[np.ndarray], alpha: float
) -> Result:
    """Fixed effects, with Bonferroni's threshold raised as the runs' surrogates raised theirs."""
    estimate = fixed_effects([result.estimate for result in results], grid, to_runs)
    excess = [result.threshold_z / result.estimate.bonferroni_z(alpha) for result in results]
    weights = [1 / np.median(r.estimate.variance[r.estimate.variance > 0]) for r in results]
    threshold_z = estimate.bonferroni_z(alpha) * float(np.average(excess, weights=weights))
    return Result(estimate, threshold_z, find_clusters(estimate, threshold_z))


def can_flip_signs(n_participants: int, alpha: float) -> bool:
    """Whether there are enough patterns of signs for a two-sided test to reach alpha."""
    return n_participants - 1 >= -np.log2(alpha)


def one_sample(estimates: Sequence[Estimate], alpha: float) -> Result:
    """Random effects at each lag, over the voxels that all participants have on one grid.

    The threshold is the maximum statistic under flipped signs (Nichols and Holmes 2002, Hum Brain
    Mapp 15:1-25), or Bonferroni's where there are too few participants for that.
    """
    n = len(estimates)
    mask = np.all([estimate.mask for estimate in estimates], axis=0)
    effects = np.array([e.effect[:, mask[e.mask]] for e in estimates])
    known = np.all([e.variance[:, mask[e.mask]] > 0 for e in estimates], axis=0)
    variance = known * effects.var(axis=0, ddof=1) / n
    group = replace(
        estimates[0],
        n_events=None,
        mask=mask,
        effect=known * effects.mean(axis=0),
        variance=variance,
        dof=n - 1,
    )
    if can_flip_signs(n, alpha):
        threshold_z = _flip_threshold(effects[:, variance > 0], alpha)
    else:
        threshold_z = group.bonferroni_z(alpha)
    return Result(group, threshold_z, find_clusters(group, threshold_z))


def _flip_threshold(effects: np.ndarray, alpha: float) -> float:
    n = len(effects)
    if 2 ** (n - 1) <= N_FLIPS:
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=n - 1)])
    else:
        signs = np.random.default_rng(0).choice((1, -1), (N_FLIPS, n))
        signs[0] = 1
    largest = np.zeros(len(signs))
    for start in range(0, effects.shape[1], 4096):
        block = effects[:, start : start + 4096].astype(float)
        cosines = signs @ (block / np.linalg.norm(block, axis=0) / np.sqrt(n))
        largest = np.maximum(largest, np.maximum(cosines.max(axis=1), -cosines.min(axis=1)))
    cosine = min(np.sort(largest)[-1 - int(alpha * len(signs))], 1 - 1e-12)
    # The observed maximum is among the flips; rounding must not lift it over itself.
    return float(t_to_z(cosine * np.sqrt((n - 1) / (1 - cosine**2)), n - 1)) * (1 + 1e-4)
