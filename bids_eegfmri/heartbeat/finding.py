"""The heartbeat step: which sources to believe, and the record of that choice."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat import fusion, rhythm
from bids_eegfmri.heartbeat.artifact import Artifact
from bids_eegfmri.heartbeat.ecg import find_r_peaks
from bids_eegfmri.heartbeat.fusion import Series
from bids_eegfmri.heartbeat.lr_mean import lr_mean_beats
from bids_eegfmri.heartbeat.results import Beats
from bids_eegfmri.heartbeat.summary import summarise_beats
from bids_eegfmri.heartbeat.traces import nearest, robust_sd
from bids_eegfmri.heartbeat.tracking import MIN_BEATS, Track
from bids_eegfmri.settings.heartbeat import HeartbeatSettings

_LR_MEAN = (
    "Rodriguez C (2016). Improvements to simultaneous electroencephalography - functional magnetic "
    "resonance imaging and electroencephalographic source localization. PhD thesis, UCLA."
)
# A peak this near R is the QRS itself; one later than the other limit is not this beat's pulse.
_QRS_S = 0.05
_LATEST_PEAK_S = 0.6


def find_beats(
    signal: Signal,
    settings: HeartbeatSettings,
    *,
    bad_spans: Sequence[Event] = (),
    physio_ecg: Signal | None = None,
    tr_s: float | None = None,
) -> Beats:
    """The heartbeats of a gradient-corrected recording; none, with a warning, if it shows none.

    ``physio_ecg`` is an ECG from another device, starting with the recording. ``tr_s`` keeps
    leftovers of the gradient artifact from passing for a heart.
    """
    record = StepRecord("heartbeats", "none")
    beats, artifact = None, None
    if settings.beat_source != "eeg":
        beats = _from_leads(signal, physio_ecg, settings.beat_source == "ecg", tr_s, record)
    if settings.beat_source != "ecg":
        artifact = Artifact.of(signal)
    if artifact and beats:
        beats = _with_artifact(beats, signal, artifact, settings, tr_s, record)
    elif artifact:
        beats = _from_eeg(signal, artifact, settings, tr_s, record)
    if beats:
        beats = beats.take((beats.onsets_s >= 0) & (beats.onsets_s < signal.duration_s))
    if beats is None or len(beats.onsets_s) < MIN_BEATS:
        return _none(settings, record)
    bcg_peak_s = beats.artifact_s
    if artifact and np.isfinite(bcg_peak_s).sum() >= MIN_BEATS:
        bcg_peak_s = bcg_peak_s + artifact.peak_from(bcg_peak_s[np.isfinite(bcg_peak_s)])
        bcg_peak_s[bcg_peak_s >= signal.duration_s] = np.nan
    summarise_beats(beats, signal.duration_s, bad_spans, record)
    return Beats(beats.onsets_s, beats.source.tolist(), beats.r_peak_s, bcg_peak_s, record)


def _none(settings: HeartbeatSettings, record: StepRecord) -> Beats:
    place = {"auto": "an ECG or the EEG", "ecg": "the ECG", "eeg": "the EEG"}[settings.beat_source]
    record.method, record.reason = "none", f"no heart rhythm in {place}"
    record.description = f"No heartbeat could be found in {place}."
    record.metrics["n_beats"] = 0
    remedy = (
        "That is to be expected of EEG recorded outside the scanner or already cleaned."
        if settings.beat_source == "auto"
        else "Try --beat-source auto."
    )
    record.warn(f"No heartbeat was found in {place}. {remedy}")
    return Beats(np.empty(0), [], np.empty(0), np.empty(0), record)


def _from_leads(
    signal: Signal, physio: Signal | None, required: bool, tr_s: float | None, record: StepRecord
) -> Series | None:
    """R peaks of the best lead, with its gaps filled from the others."""
    leads = [("ecg", signal, index) for index in signal.channels.picks("ecg")]
    if physio is not None:
        leads += [("physio", physio, index) for index in range(len(physio.data))]
    if required and not leads:
        raise BadDataError(
            "--beat-source ecg was asked for, but the recording has no ECG channel",
            "Name the channel with --ecg-channel, or use --beat-source auto.",
        )
    found = []
    qualities = record.metrics["ecg_leads"] = {}
    for source, holder, index in leads:
        name = holder.channels.names[index]
        if name in holder.channels.bad and not required:
            record.info(f"{name} is not used: it is bad ({holder.channels.bad[name]}).")
            continue
        trace = holder.data[index, : round(signal.duration_s * holder.sfreq)]
        peaks = find_r_peaks(trace, holder.sfreq, tr_s)
        if peaks is None:
            record.warn(f"{name} shows no heart rhythm and is not used.")
            continue
        coverage = rhythm.coverage(peaks.times_s, signal.duration_s)
        key = name if source == "ecg" else f"{name} (physio)"
        qualities[key] = {"coverage": coverage, "snr": peaks.snr, "inverted": peaks.inverted}
        # The EEG amplifier's own lead comes first, as it shares the EEG's clock.
        rank = (source == "ecg", coverage * min(peaks.snr, 15), peaks.snr)
        found.append((rank, name, Series.from_lead(peaks, source)))
    if not found:
        return None
    found.sort(key=lambda lead: lead[0], reverse=True)
    beats = found[0][2]
    for _, _, other in found[1:]:
        beats = fusion.add_lead(beats, other, signal.duration_s)
    record.method, record.reason = "ecg", f"{found[0][1]} shows a clear heart rhythm"
    record.description = (
        "R peaks were found in the ECG by a filter learned from the recording's own beats, with "
        "the rhythm as a constraint."
    )
    return beats


def _with_artifact(
    beats: Series,
    signal: Signal,
    artifact: Artifact,
    settings: HeartbeatSettings,
    tr_s: float | None,
    record: StepRecord,
) -> Series:
    """R peaks refined and bridged by the artifact, where the EEG has one that follows them."""
    r_peaks_s = beats.r_peak_s[~beats.odd]
    track = artifact.after(r_peaks_s)
    if track is None:
        doubtful = "ecg" not in beats.source or rhythm.is_metronome(r_peaks_s)
        if doubtful and (own := _from_eeg(signal, artifact, settings, tr_s, record)):
            record.warn(
                "The ECG's rhythm is not that of the pulse artifact, so the ECG is not used. "
                "Check that it belongs to this run and starts at the stated time."
            )
            return own
        record.info("The EEG has no artifact clear enough to time single beats; R peaks are used.")
        return beats
    lag_s = fusion.lag_between(r_peaks_s, track, artifact.centre_after(r_peaks_s))
    delay_s = lag_s + artifact.peak_from(track.times_s)
    if abs(delay_s) < _QRS_S:
        record.info("The EEG picks up the QRS but no clear pulse artifact; R peaks are used.")
        return beats
    beats, moves_s = fusion.add_artifact(beats, track, lag_s, signal.duration_s)
    record.method = "ecg+eeg"
    record.reason += ", and the artifact in the EEG follows it"
    record.description += (
        " Each beat was then aligned on its own pulse artifact in the EEG, which also supplied the "
        "beats that the ECG lacked."
    )
    record.metrics["artifact_snr"] = float(np.median(track.snr))
    record.metrics["refinement_sd_ms"] = 1000 * robust_sd(moves_s) if len(moves_s) else None
    record.metrics["timing_error_ms"] = 1000 * float(np.median(track.error_s))
    if not 0 < delay_s < _LATEST_PEAK_S:
        record.warn(
            f"The artifact peaks {1000 * delay_s:.0f} ms after the ECG's sharpest wave, which "
            "therefore is not R or not on the EEG's clock. Beats are placed by the artifact."
        )
        onsets_s = beats.onsets_s + lag_s + artifact.r_peak_from(track.times_s)
        return replace(beats, onsets_s=onsets_s, r_peak_s=np.full(len(onsets_s), np.nan))
    return beats


def _from_eeg(
    signal: Signal,
    artifact: Artifact,
    settings: HeartbeatSettings,
    tr_s: float | None,
    record: StepRecord,
) -> Series | None:
    lr = lr_mean_beats(signal)
    # The LR mean finds peaks in any signal, so the learned filter says whether they are a heart's.
    track = artifact.discover(tr_s, lr.times_s if lr else None)
    if track is None:
        return None
    lag_s = -artifact.r_peak_from(track.times_s)
    record.reason = "asked for" if settings.beat_source == "eeg" else "no usable ECG"
    record.metrics["artifact_snr"] = float(np.median(track.snr))
    if lr:
        record.metrics["lr_mean"] = {
            "left": list(lr.left),
            "right": list(lr.right),
            "extent_s": list(lr.extent_s),
            "agreement": _agreement(lr.times_s, track),
        }
    if settings.eeg_beat_method == "auto" or lr is None:
        if settings.eeg_beat_method == "lr-mean":
            record.warn("No channel is known to lie at the LR mean's sites; a filter was learned.")
        record.method = "eeg"
        record.metrics["timing_error_ms"] = 1000 * float(np.median(track.error_s))
        record.description = (
            "Heartbeats were found in the EEG itself, by a spatial and temporal filter learned "
            "from the pulse artifact, with the rhythm as a constraint."
        )
        return Series.from_eeg(track.times_s, lag_s, track.log_odds)
    record.method = "lr-mean"
    record.description = (
        "Heartbeats were found in the difference between the means of left and right temporal "
        "channels, by Shannon energy, template matching and interval checks (Rodriguez, 2016)."
    )
    record.references.append(_LR_MEAN)
    if not (lr.left and lr.right):
        record.info("The LR mean uses one side only: the other has no good channel.")
    if _agreement(lr.times_s, track) < 0.9:
        record.warn("Many LR-mean beats differ from the learned ones; try --eeg-beat-method auto.")
    times_s = lr.times_s + _offset(lr.times_s, track)
    return Series.from_eeg(times_s, lag_s, np.zeros(len(times_s)))


def _offset(times_s: np.ndarray, track: Track) -> float:
    return float(np.median(track.times_s[nearest(times_s, track.times_s)] - times_s))


def _agreement(times_s: np.ndarray, track: Track) -> float:
    """The share of beats that both methods find, within 50 ms of their usual distance."""
    times_s = times_s + _offset(times_s, track)
    same = np.abs(track.times_s[nearest(times_s, track.times_s)] - times_s) < 0.05
    return float(same.sum() / max(len(times_s), len(track.times_s)))
