"""Settings of the EEG regressors."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.settings.option import option

_BAND = re.compile(r"\s*([^=\s][^=]*?)\s*=\s*(\d*\.?\d+)\s*[-–]\s*(\d*\.?\d+)\s*(?:hz)?\s*", re.I)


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

    def __post_init__(self) -> None:
        # A slip should be told now, not after the cleaning.
        self.bands_hz()
        try:
            matches_nothing = self.spike_events is not None and re.fullmatch(self.spike_events, "")
        except re.error as error:
            raise UsageError(
                f"--spike-events {self.spike_events!r} is not a regular expression ({error})",
                "Write, for example, 'spike|IED'.",
            ) from error
        if matches_nothing:
            raise UsageError(
                f"--spike-events {self.spike_events!r} would take every event for a spike",
                "Write, for example, 'spike|IED'.",
            )

    def bands_hz(self) -> dict[str, tuple[float, float]]:
        bands: dict[str, tuple[float, float]] = {}
        for text in self.band_power:
            match = _BAND.fullmatch(text)
            if not match or not 0 < float(match[2]) < float(match[3]):
                raise UsageError(
                    f"--band-power {text!r} is not a name with a band",
                    "Write NAME=LO-HI in Hz, with 0 < LO < HI, such as alpha=8-12.",
                )
            if match[1].casefold() in map(str.casefold, bands):
                raise UsageError(f"--band-power names {match[1]!r} twice", "Rename one band.")
            bands[match[1]] = float(match[2]), float(match[3])
        return bands
