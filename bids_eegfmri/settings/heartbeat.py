"""Settings of heartbeat timing."""

from dataclasses import dataclass
from typing import Literal

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class HeartbeatSettings:
    """Heartbeats"""

    beat_source: Literal["auto", "ecg", "eeg"] = option(
        "auto", "Where heartbeats are found; auto uses both, ecg gives the plain R peaks."
    )
    eeg_beat_method: Literal["auto", "lr-mean"] = option(
        "auto", "How heartbeats are found without an ECG: by a learned filter, or as published."
    )
