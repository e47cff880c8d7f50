"""Settings of pulse and movement artifact removal."""

from dataclasses import dataclass
from typing import Literal

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class BcgSettings:
    """Pulse artifact"""

    bcg_method: Literal["auto", "aas", "obs", "mnf", "loops", "dual-array", "none"] = option(
        "auto", "How the pulse artifact is removed; none writes the gradient-corrected EEG."
    )
    obs_components: int = option(
        3, "Principal components that obs fits beside the mean.", metavar="N", minimum=0, maximum=12
    )
    mnf_components: int = option(
        2, "Spatial components that mnf removes.", metavar="N", minimum=1, maximum=12
    )
    loop_window: float = option(
        2.0, "Regression window of the loops method.", metavar="SECONDS", minimum=1, maximum=300
    )
