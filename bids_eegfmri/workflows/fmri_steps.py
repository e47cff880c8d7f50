"""The fMRI steps, as the graph calls them."""

from bids_eegfmri.workflows.fmri_group import GroupModel, group_model
from bids_eegfmri.workflows.fmri_models import RunModel, combine_runs, fit_run
from bids_eegfmri.workflows.fmri_preprocessing import (
    Preprocessed,
    Registration,
    memory_gb,
    preprocess_bold,
    register_bold,
)

__all__ = [
    "GroupModel",
    "Preprocessed",
    "Registration",
    "RunModel",
    "combine_runs",
    "fit_run",
    "group_model",
    "memory_gb",
    "preprocess_bold",
    "register_bold",
]
