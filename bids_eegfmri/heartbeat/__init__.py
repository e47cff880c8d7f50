"""When the heart beat, from the ECG or the EEG, and what its artifact looks like."""

from bids_eegfmri.heartbeat.finding import find_beats
from bids_eegfmri.heartbeat.profile import characterise
from bids_eegfmri.heartbeat.results import BcgProfile, Beats

__all__ = ["BcgProfile", "Beats", "characterise", "find_beats"]
