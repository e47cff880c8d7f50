"""Settings of the cleaned EEG's rate and band."""

from dataclasses import dataclass

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class FilterSettings:
    """Cleaned EEG"""

    resample: float | None = option(
        250.0,
        "Sampling rate of the cleaned EEG; never above the source's.",
        metavar="HZ",
        minimum=20,
    )
    highpass: float | None = option(
        0.1, "Lower edge of the pass band, zero phase.", metavar="HZ", minimum=0.001
    )
    lowpass: float | None = option(
        100.0, "Upper edge of the pass band, zero phase.", metavar="HZ", minimum=1
    )

    def __post_init__(self) -> None:
        upper = min(self.lowpass or float("inf"), (self.resample or float("inf")) / 2)
        if self.highpass and self.highpass >= upper:
            raise UsageError(
                f"--highpass {self.highpass:g} leaves nothing of a band that ends at {upper:g} Hz",
                "Lower --highpass, or raise --lowpass and --resample.",
            )
