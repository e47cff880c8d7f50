"""The EEG's regressors: marked spikes, detected spikes and band power."""

from bids_eegfmri.spikes.marked import select_marked

__all__ = ["select_marked"]
