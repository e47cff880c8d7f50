"""Settings of motion correction and the fMRI model."""

from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class MotionSettings:
    """fMRI preprocessing"""

    derivatives: Path | None = option(
        None, "fMRIPrep outputs, used in place of our motion correction.", metavar="DIR"
    )


@dataclass(frozen=True)
class GlmSettings:
    """fMRI model"""

    lags: tuple[float, ...] = option(
        (-9.0, -6.0, -3.0, 0.0, 3.0, 6.0, 9.0), "Shifts of the canonical HRF.", metavar="SECONDS"
    )
