"""Noise components of a series, and whether they hold a response to the EEG.

Principal components serve as confounds, like CompCor's. Ours come from the whole brain, which
needs no segmentation and finds the noise of grey matter too. A widespread response enters them as
well, so each event type is tested against them first.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.glm.conditions import Condition, EventTrain
from bids_eegfmri.glm.design import Basis, Design
from bids_eegfmri.glm.fitting import fit_condition
from bids_eegfmri.glm.maps import t_to_z
from bids_eegfmri.glm.noise import Prepared, ar_coefficients, whiten

# What it takes to spare a component: each also removes a chance share of any regressor.
SECONDS_EACH, VOLUMES_EACH = 30.0, 15
# Nominal: real components are not AR(1) and pass it more often, which only costs some power.
FOLLOWING_P = 0.01
MIN_RETAINED = 0.75
# The data choose between two models, so each may spend half of the family-wise error.
ALPHA_SHARE = 0.5


def count_components(n_volumes: int, tr_s: float, spare_dof: int, most: int) -> int:
    return min(most, n_volumes // VOLUMES_EACH, int(n_volumes * tr_s / SECONDS_EACH), spare_dof)


def following_p(data: Prepared, regressors: np.ndarray) -> float:
    """The chance that noise follows one of the regressors as closely as the components do.

    They are tested together, as a response can be spread over several. Surrogates would not do:
    those of regular or few events resemble the real ones, and would hide the response.
    """
    dof = len(data.volumes) - data.nuisance.shape[1] - 1
    rhos = ar_coefficients(data.components, data.nuisance, data.volumes)
    total = np.zeros(regressors.shape[1])
    for component, rho in zip(data.components.T, rhos, strict=True):
        nuisance = np.linalg.qr(whiten(data.nuisance, rho, data.volumes))[0]
        white = whiten(np.column_stack([component, regressors]), rho, data.volumes)
        white -= nuisance @ (nuisance.T @ white)
        white /= np.maximum(np.linalg.norm(white, axis=0), 1e-6)
        r = white[:, 0] @ white[:, 1:]
        total += t_to_z(r * np.sqrt(dof / np.maximum(1 - r**2, 1e-12)), dof) ** 2
    return min(1.0, len(total) * float(special.chdtrc(len(rhos), total.max())))


def retained_share(
    data: Prepared, design: Design, condition: Condition, usable: np.ndarray, alpha: float
) -> float:
    """How much the components leave of the effects that are significant without them."""
    plain = fit_condition(data.plain, design, condition, usable)
    found = np.abs(plain.z) > plain.bonferroni_z(alpha * ALPHA_SHARE)
    if not found.any():
        return 1.0
    denoised = fit_condition(data.denoised, design, condition, usable)
    return float(np.mean(denoised.effect[found] / plain.effect[found]))


def add_components(
    data: Prepared,
    design: Design,
    usable: Mapping[str, np.ndarray],
    alpha: float,
    record: StepRecord,
) -> Design:
    """The design with the components in the models of the event types whose response they spare.

    A type gets all or none. Components are uncorrelated, so beside one that is a response the
    others keep their chance likeness to the events in the effect but take it out of the variance.
    """
    columns = np.zeros((len(design.kept), data.components.shape[1]))
    if not columns.size:
        return design
    columns[design.kept] = data.components
    clock, start_time_s = design.basis.clock, design.basis.times_s[0]
    # A FIR bin holds too little of a response to tell.
    basis = Basis("canonical", design.basis.lags_s.tolist(), clock, start_time_s)
    denoised = set()
    for condition in (c for c in design.conditions if c.label in usable):
        regressors = basis.regressors(condition, condition.drive(clock))[design.kept]
        if not isinstance(condition, EventTrain):
            why = "responses to band power are often widespread, and they would remove those"
        elif (p := following_p(data, regressors)) < FOLLOWING_P:
            why = f"they follow its events (p = {p:.1g}), and could remove a widespread response"
        elif retained_share(data, design, condition, usable[condition.label], alpha) < MIN_RETAINED:
            why = "they would remove much of a response that shows without them"
        else:
            denoised.add(condition.label)
            continue
        record.info(f"'{condition.name}' is modelled without noise components: {why}.")
    components = {f"noise_{number}": column for number, column in enumerate(columns.T, 1)}
    return replace(design, components=components, denoised=frozenset(denoised))
