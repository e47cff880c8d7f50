"""The EEG file formats that BIDS allows, behind one description.

MNE's readers are the reference in the tests, but are not used for binary files: they return
float64, allocate what a header claims, take some spellings of microvolts for volts, ignore the
gaps of EDF+D, and misplace the slower channels of an EDF file that is read in blocks.
"""

from pathlib import Path

from bids_eegfmri.dataset.formats import brainvision, edf, eeglab
from bids_eegfmri.dataset.formats.eeg_file import EegFile

_READERS = {".vhdr": brainvision, ".edf": edf, ".bdf": edf, ".set": eeglab}
EXTENSIONS = tuple(_READERS)


def open_eeg(path: Path) -> EegFile:
    """Read and check a recording's header and markers."""
    return _READERS[path.suffix.lower()].open_file(path)


def member_files(path: Path) -> list[Path]:
    """The files that make up a recording."""
    return _READERS[path.suffix.lower()].member_files(path)
