"""Settings of volume timing and gradient artifact removal."""

from dataclasses import dataclass
from typing import Literal

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class TimingSettings:
    """Volume timing"""

    volume_marker: str | None = option(None, "Name of the volume or slice marker.", metavar="NAME")
    repetition_time: float | None = option(
        None, "TR, in place of the one found.", metavar="SECONDS", minimum=0.02, maximum=120
    )
    dummy_scans: int | None = option(
        None,
        "Volumes in the EEG that precede the first volume of the BOLD series.",
        metavar="N",
        minimum=0,
    )


@dataclass(frozen=True)
class GradientSettings:
    """Gradient artifact"""

    gradient_method: Literal["auto", "mwats", "mamas", "none"] = option(
        "auto", "How the gradient artifact is removed."
    )
