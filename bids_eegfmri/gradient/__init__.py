"""Volume timing and gradient artifact removal."""

from bids_eegfmri.gradient.refinement import refine_gradient
from bids_eegfmri.gradient.removal import remove_gradient
from bids_eegfmri.gradient.results import GradientResult, VolumeTiming
from bids_eegfmri.gradient.timing import find_volumes

__all__ = ["GradientResult", "VolumeTiming", "find_volumes", "refine_gradient", "remove_gradient"]
