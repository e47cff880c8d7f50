"""Head movement in BOLD series, slice timing, and registration to the anatomy."""

from bids_eegfmri.motion.correction import Corrected, correct_series, estimate_movement
from bids_eegfmri.motion.registration import Alignment, register
from bids_eegfmri.motion.rigid import Grid

__all__ = ["Alignment", "Corrected", "Grid", "correct_series", "estimate_movement", "register"]
