"""Which runs are read, and overrides of what is found in them."""

from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class SelectionSettings:
    """Selecting runs"""

    participant_label: tuple[str, ...] = option(
        (), "Participants to process, with or without 'sub-'.", metavar="LABEL"
    )
    session_label: tuple[str, ...] = option(
        (), "Sessions to process, with or without 'ses-'.", metavar="LABEL"
    )
    task_id: tuple[str, ...] = option(
        (), "Tasks to process, with or without 'task-'.", metavar="LABEL"
    )
    bids_filter_file: Path | None = option(
        None, "JSON of pybids filters under the keys eeg, bold and t1w.", metavar="FILE"
    )
    pairs: Path | None = option(None, "TSV that pairs EEG files with BOLD files.", metavar="FILE")
    skip_bids_validation: bool = option(False, "Do not run the BIDS validator on the input.")


@dataclass(frozen=True)
class ChannelSettings:
    """Channel roles"""

    ecg_channel: tuple[str, ...] = option(
        (), "ECG channels, in place of those found.", metavar="NAME"
    )
    loop_channels: tuple[str, ...] = option(
        (), "Carbon wire loop channels, in place of those found.", metavar="NAME"
    )
    bundles: Path | None = option(None, "TSV of a dual-array cap's wire bundles.", metavar="FILE")
