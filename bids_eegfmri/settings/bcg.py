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
