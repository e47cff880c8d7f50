"""The EEG file formats that BIDS allows, behind one description.

MNE's readers are the reference in the tests, but are not used for binary files: they return
float64, allocate what a header claims, take some spellings of microvolts for volts, ignore the
gaps of EDF+D, and misplace the slower channels of an EDF file that is read in blocks.
"""

from pathlib import Path
from types import ModuleType

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.dataset.formats import brainvision, edf, eeglab
from bids_eegfmri.dataset.formats.eeg_file import EegFile

_READERS = {".vhdr": brainvision, ".edf": edf, ".bdf": edf, ".set": eeglab}
EXTENSIONS = tuple(_READERS)
HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}


def _reader(path: Path) -> ModuleType:
    if path.suffix.lower() not in _READERS:
        raise BadDataError(
            "BIDS does not allow this format for EEG",
            "Convert it to BrainVision, EDF, BDF or EEGLAB, for example with mne-bids.",
            path,
        )
    return _READERS[path.suffix.lower()]


def open_eeg(path: Path) -> EegFile:
    """Read and check a recording's header and markers."""
    return _reader(path).open_file(path)


def member_files(path: Path) -> list[Path]:
    """The files that make up a recording."""
    return _reader(path).member_files(path)
