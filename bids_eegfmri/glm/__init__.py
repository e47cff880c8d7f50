"""Where the BOLD signal follows the EEG: design matrices, maps and their thresholds."""

from bids_eegfmri.glm.conditions import ScanClock, make_conditions
from bids_eegfmri.glm.design import Design
from bids_eegfmri.glm.first_level import Result
from bids_eegfmri.glm.maps import Cluster, Estimate

__all__ = ["Cluster", "Design", "Estimate", "Result", "ScanClock", "make_conditions"]
