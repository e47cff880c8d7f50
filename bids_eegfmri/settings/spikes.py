"""Settings of the EEG regressors."""

from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class SpikeSettings:
    """Spikes and band power"""

    spike_events: str | None = option(
        None,
        "Event types that count as spikes, in any letter case, in place of the usual names.",
        metavar="REGEX",
    )
    spike_marks: Path | None = option(
        None, "Folder of spike marks made on the cleaned EEG.", metavar="DIR"
    )
    detect_spikes: bool = option(False, "Detect spikes in the cleaned EEG.")
    band_power: tuple[str, ...] = option(
        (), "Band-power regressors, such as alpha=8-12.", metavar="NAME=LO-HI"
    )
