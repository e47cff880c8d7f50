"""What the record says about each method and about how the run went."""

from typing import Any

import numpy as np

from bids_eegfmri.bcg.metrics import PROBES
from bids_eegfmri.bcg.stretch import time_since_beat_s, typical_rr_s
from bids_eegfmri.common.records import StepRecord

_ALLEN = (
    "Allen PJ, Polizzi G, Krakow K, Fish DR, Lemieux L (1998). Identification of EEG events in "
    "the MR scanner: the problem of pulse artifact and a method for its subtraction. NeuroImage "
    "8, 229-239."
)
_NIAZY = (
    "Niazy RK, Beckmann CF, Iannetti GD, Brady JM, Smith SM (2005). Removal of FMRI environment "
    "artifacts from EEG data using optimal basis sets. NeuroImage 28, 720-737."
)
_SUN = (
    "Sun L (2009). Simultaneous recording of EEG and fMRI: new approach to remove gradient and "
    "ballistocardiogram EEG-artifacts. Dissertation, Otto-von-Guericke-Universität Magdeburg."
)
_ABBOTT = (
    "Abbott DF, Masterton RAJ, Archer JS, Fleming SW, Warren AEL, Jackson GD (2015). Constructing "
    "carbon fiber motion-detection loops for simultaneous EEG-fMRI. Frontiers in Neurology 5, 260."
)
_KLOVATCH = (
    "Klovatch-Podlipsky I, Gazit T, Fahoum F, et al. (2016). Dual array EEG-fMRI: an approach for "
    "motion artifact suppression in EEG recorded simultaneously with fMRI. NeuroImage, "
    "doi:10.1016/j.neuroimage.2016.07.014."
)
_PUBLISHED = {
    "aas": (
        "The pulse artifact was removed by subtracting a moving average of {template_beats} beats "
        "(Allen et al., 1998).",
        _ALLEN,
    ),
    "obs": (
        "The pulse artifact was removed by fitting each channel's mean beat and first "
        "{components} principal components to each beat (Niazy et al., 2005).",
        _NIAZY,
    ),
    "mnf": (
        "The pulse artifact was removed by dropping {components} maximum noise fraction "
        "components and subtracting a moving average of {template_beats} beats (Sun, 2009).",
        _SUN,
    ),
    "loops": (
        "Pulse and movement artifacts were removed by regression on {loops} wire loops at three "
        "lags, in overlapping windows of {window_s:g} s (Abbott et al., 2015).",
        _ABBOTT,
    ),
    "dual-array": (
        "Pulse and movement artifacts were removed by repeated Infomax ICA of {bipolar_pairs} "
        "bipolar pairs along and across wire bundles, rejecting components by map correlation, "
        "amplitude ratio and beat locking (Klovatch-Podlipsky et al., 2016).",
        _KLOVATCH,
    ),
}
_LOSS_WARNING_PERCENT = 12.0


def describe(record: StepRecord, choices: list[dict[str, Any]]) -> None:
    """The methods sentence, its references and the reason, from each stretch's choices."""
    most = {
        key: max(each[key] for each in choices if key in each) for row in choices for key in row
    }
    if record.method != "auto":
        sentence, reference = _PUBLISHED[record.method]
        record.reason = "Chosen by the user."
        record.description = sentence.format(**most)
        record.references.append(reference)
        if record.method == "dual-array":
            record.info(
                "Bipolar pairs cannot show what is common to all electrodes of an array. Of that "
                "part, only the mean beat and what follows the rejected components was removed."
            )
        return

    record.description = (
        "The pulse artifact was modelled as overlapping beats, each a mean beat plus components "
        "shared by all channels and selected against surrogate beat times, fitted by generalised "
        "least squares with shrinkage. What remained in the mean beat's scalp maps was reduced by "
        "a Wiener filter."
    )
    if most["mean_beat_found"]:
        reasons = [
            f"Beside the mean beat, {most['free_components']} beat-to-beat and "
            f"{most['slow_components']} slow components stood above chance."
        ]
    else:
        reasons = ["Nothing that repeats with the heartbeat stood out from the EEG."]
    if most["remainder_bands"]:
        reasons.append(
            f"Variation without a fixed waveform was filtered in {most['remainder_bands']} "
            "frequency bands, where it exceeded what the EEG could explain."
        )
    if most["remainder_restraint"]:
        reasons.append("Below 7 Hz, the EEG that this filter takes was partly made up for.")
    if most.get("fast_mean_beat"):
        reasons.append("A mean beat stood out above 45 Hz too, and was subtracted.")
    if any(each["positions"] == "learned instead" for each in choices):
        record.warn(
            "The EEG is not smooth over the electrode positions, but is over others, which were "
            "used to remove the pulse. Check that the channels' names are in the right order."
        )
    if most["movement_windows"]:
        record.description += " Brief episodes with non-neural scalp maps were filtered out."
    if most.get("loops_used"):
        record.description += " Movement was regressed out using wire loops (Abbott et al., 2015)."
        record.references.append(_ABBOTT)
        reasons.append(
            f"The loops predicted {most['loops_explained_percent']:.0f} % of the power that the "
            "mean beat left, on data kept out of the fit."
        )
    elif "loops" in most:
        reasons.append("The loops predicted nothing beyond the mean beat, and were not used.")
    if most.get("bundle_maps"):
        record.description += (
            " Scalp maps that followed the cap's wire bundles were removed while they dominated "
            "(after Klovatch-Podlipsky et al., 2016)."
        )
        record.references.append(_KLOVATCH)
        reasons.append(f"{most['bundle_maps']} further maps followed the wire bundles.")
    elif "bundle_maps" in most:
        reasons.append("No further map followed the wire bundles.")
    record.reason = " ".join(reasons)


def judge(record: StepRecord) -> None:
    """Warn of what the metrics show."""
    metrics = record.metrics
    losses = {name: metrics[f"{name}_loss_percent"] or 0.0 for name in PROBES}
    worst = max(losses, key=lambda name: losses[name])
    if losses[worst] > _LOSS_WARNING_PERCENT:
        record.warn(
            f"The cleaning takes {losses[worst]:.0f} % of a test {worst} waveform, and brain "
            "signals will be as much too small."
        )
    residual_uv, after_uv = metrics["beat_locked_residual_uv"], metrics["rms_after_uv"]
    if residual_uv and residual_uv > max(0.4 * after_uv, 1.5 * metrics["beat_locked_chance_uv"]):
        record.warn(
            f"{residual_uv:.0f} uV of the {after_uv:.0f} uV left still repeats with the heartbeat. "
            "Check the beat times, and do not take such waves for spikes."
        )
    moved = metrics["motion_percent"]
    if moved > 20:
        record.warn(f"{moved:.0f} % of the recording is marked BAD_motion.")
    elif moved:
        record.info(f"{moved:.1f} % of the recording is marked BAD_motion.")
    if episodes := metrics["large_episodes_unmarked"]:
        record.info(
            f"{episodes:.0f} very large episodes were not marked as movement, because their scalp "
            "maps could be the brain's or the eyes'."
        )


def note_gaps(record: StepRecord, beats_s: np.ndarray, usable: np.ndarray, sfreq: float) -> None:
    """Say how much of the recording no beat covers, since nothing is subtracted there."""
    step = max(round(sfreq / 10), 1)
    kept = usable[::step]
    since_s = time_since_beat_s(np.r_[min(beats_s[0], 0), beats_s], sfreq / step, len(kept))
    gaps_s = float(np.sum(kept & (since_s > 2.2 * typical_rr_s(beats_s))) * step / sfreq)
    record.metrics["without_beats_s"] = round(gaps_s, 1)
    if gaps_s:
        say = record.warn if gaps_s > 0.02 * len(usable) / sfreq else record.info
        say(f"No beats were found for {gaps_s:.0f} s, and any pulse artifact remains there.")
