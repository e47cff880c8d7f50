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
    mwats_length: int = option(
        13, "Volumes in mwats' window, counting the one being cleaned.", metavar="N", minimum=2
    )
    mwats_window: Literal["centred", "causal", "anti-causal"] = option(
        "centred", "Where mwats' window lies; a centred one needs an odd length."
    )
    mwats_weighting: Literal[
        "flat", "exponential", "gaussian", "hann", "hamming", "blackman", "flattop"
    ] = option("flat", "How mwats weights the volumes in its window.")
    mwats_weights_per: Literal["volume", "sample"] = option(
        "volume", "Whether mwats' weights change from volume to volume or from sample to sample."
    )
    mwats_include_own: bool = option(False, "Let the volume being cleaned into its mwats template.")
    pump_filter: Literal["none", "bandstop", "notch"] = option(
        "none",
        "Remove helium-pump vibration: bandstop takes 40-50 Hz, notch only the lines found.",
    )
