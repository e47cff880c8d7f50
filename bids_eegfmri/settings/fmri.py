"""Settings of motion correction and the fMRI model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_eegfmri.settings.option import option


@dataclass(frozen=True)
class MotionSettings:
    """fMRI preprocessing"""

    derivatives: Path | None = option(
        None, "fMRIPrep outputs, used in place of our motion correction.", metavar="DIR"
    )
    derivatives_space: str | None = option(
        None,
        "Which of fMRIPrep's spaces to model, such as T1w or native, in place of a standard one.",
        metavar="LABEL",
    )


@dataclass(frozen=True)
class GlmSettings:
    """fMRI model"""

    lags: tuple[float, ...] = option(
        (-9.0, -6.0, -3.0, 0.0, 3.0, 6.0, 9.0),
        "Shifts of the canonical HRF; a positive lag is a later response.",
        metavar="SECONDS",
        minimum=-30,
        maximum=30,
    )
    hrf_basis: Literal["canonical", "derivative", "fir"] = option(
        "canonical", "The response at each lag: the HRF, the HRF and its derivative, or a FIR bin."
    )
    smoothing_fwhm: float = option(
        8.0, "Spatial smoothing; 0 for none.", metavar="MM", minimum=0, maximum=30
    )
    drift_cutoff: float = option(
        128.0, "Drifts with a longer period are modelled.", metavar="SECONDS", minimum=20
    )
    noise_components: int = option(
        10,
        "Most principal components of the series used as confounds of events; 0 for none.",
        metavar="N",
        minimum=0,
        maximum=50,
    )
    censor_fd: float | None = option(
        0.5, "Framewise displacement above which volumes are censored.", metavar="MM", minimum=0.01
    )
    min_events: int = option(5, "Fewest events of a type that give a map.", metavar="N", minimum=1)
    fwe_alpha: float = option(
        0.05,
        "Chance of any false cluster in a table, over all voxels, lags and both signs.",
        metavar="P",
        minimum=0.001,
        maximum=0.5,
    )
