"""Removal of the pulse (ballistocardiogram, BCG) and movement artifacts."""

from bids_eegfmri.bcg.removal import BcgResult, remove_bcg

__all__ = ["BcgResult", "remove_bcg"]
