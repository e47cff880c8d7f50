"""The second-level model, from the participants' outputs alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import AppError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset import fmri_outputs
from bids_eegfmri.dataset.fmri_outputs import StoredMap
from bids_eegfmri.dataset.fmriprep import is_standard_space
from bids_eegfmri.glm import Estimate
from bids_eegfmri.glm.conditions import bids_labels
from bids_eegfmri.glm.first_level import REFERENCES
from bids_eegfmri.glm.higher_levels import (
    MIN_PARTICIPANTS,
    can_flip_signs,
    fixed_effects,
    one_sample,
)
from bids_eegfmri.settings.fmri import GlmSettings
from bids_eegfmri.workflows.fmri_models import Frame, publish


@dataclass(frozen=True)
class GroupModel:
    record: StepRecord
    products: list[Path]


def group_model(out_dir: Path, subjects: Sequence[str], settings: GlmSettings) -> GroupModel:
    """A one-sample test of each condition that enough participants have in one standard space."""
    where = fmri_outputs.group_folder(out_dir)
    where.clear()
    record = StepRecord("second_level", "none")
    stored = fmri_outputs.find_effect_maps(out_dir, subjects, record)
    by_name: dict[str, list[StoredMap]] = {}
    for item in stored:
        if is_standard_space(item.space):
            by_name.setdefault(item.name.casefold(), []).append(item)
    if not by_name:
        record.reason = (
            "the maps are in each participant's own space; for a standard one, run the participant "
            "level with --derivatives and fMRIPrep's outputs"
            if stored
            else "no participant has a map"
        )
        record.info(f"There is no second-level model: {record.reason}.")
        return GroupModel(record, [])

    products = []
    for label, key in zip(
        bids_labels([maps[0].name for maps in by_name.values()]), by_name, strict=True
    ):
        kinds = Counter(kind for _, kind in sorted({(m.subject, _kind(m)) for m in by_name[key]}))
        kind = kinds.most_common(1)[0][0]
        maps = [item for item in by_name[key] if _kind(item) == kind]
        name, space = maps[0].name, maps[0].space
        others = {m.subject for m in stored if m.name.casefold() == key} - {m.subject for m in maps}
        if others:
            record.warn(
                f"Left out of the model of '{name}' for another space, HRF basis or lags: "
                f"{', '.join(f'sub-{subject}' for subject in sorted(others))}."
            )
        estimates = _participants(maps, record)
        if len(estimates) < MIN_PARTICIPANTS:
            record.info(
                f"There is no second-level model of '{name}': it takes {MIN_PARTICIPANTS} "
                f"participants with a map in {space} space, and there are {len(estimates)}."
            )
            continue
        result = one_sample(
            [replace(e, label=label) for e in estimates.values()], settings.fwe_alpha
        )
        if not result.estimate.variance.any():
            record.warn(f"The maps of '{name}' share no voxel in which they differ: no model.")
            continue
        flipped = can_flip_signs(len(estimates), settings.fwe_alpha)
        if not flipped:
            record.warn(
                f"With {len(estimates)} participants '{name}' is thresholded by Bonferroni's "
                "bound, and only a very uniform response can be found."
            )
        sidecar = {
            "Sources": [
                fmri_outputs.output_uri(out_dir, m.path) for m in maps if m.subject in estimates
            ],
            "HRFBasis": maps[0].basis,
            "FamilyWiseError": settings.fwe_alpha,
            "Correction": "sign flips" if flipped else "Bonferroni",
        }
        frame = _frame(result.estimate, str(space))
        products += publish(where, [result], frame, sidecar, record)
        record.metrics["contrasts"][label]["participants"] = list(estimates)
        record.method = "one-sample t"
        record.description += (
            f" Responses to {name} in {len(estimates)} participants were tested in {space} space "
            f"by a one-sample t-test at each lag, at a family-wise error of {settings.fwe_alpha:g} "
            f"over voxels, lags and both signs ({sidecar['Correction']})."
        )
        if flipped:
            record.references = [REFERENCES[-1]]
    record.description = record.description.strip()
    return GroupModel(record, products)


def _kind(stored: StoredMap) -> tuple[str, str, tuple[float, ...]]:
    return str(stored.space), stored.basis, stored.lags_s


def _participants(maps: Sequence[StoredMap], record: StepRecord) -> dict[str, Estimate]:
    """One estimate per participant, on the grid of the first."""
    estimates: dict[str, Estimate] = {}
    for subject in dict.fromkeys(item.subject for item in maps):
        try:
            own = [fmri_outputs.read_estimate(item) for item in maps if item.subject == subject]
        except AppError as error:
            record.warn(f"sub-{subject} is left out of the second-level model. {error}")
            continue
        grid = next(iter(estimates.values()), own[0]).grid
        estimates[subject] = fixed_effects(own, grid, [np.eye(4)] * len(own))
    return estimates


def _frame(estimate: Estimate, space: str) -> Frame:
    """On the MNI template that nilearn ships, or else on the shape of the modelled voxels."""
    from nilearn.datasets import MNI152_FILE_PATH

    anatomy = Path(MNI152_FILE_PATH) if space.startswith("MNI152") else None
    return Frame(estimate.mask.astype(np.float32), estimate.grid, space, anatomy=anatomy)
