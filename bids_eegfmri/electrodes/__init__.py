"""Electrodes located and labelled from an anatomical image of the head wearing the cap."""

from bids_eegfmri.electrodes.localisation import Electrodes, locate
from bids_eegfmri.electrodes.templates import (
    Template,
    custom_templates,
    montage_templates,
    standard_templates,
)

__all__ = [
    "Electrodes",
    "Template",
    "custom_templates",
    "locate",
    "montage_templates",
    "standard_templates",
]
