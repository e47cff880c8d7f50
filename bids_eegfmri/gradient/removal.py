"""Gradient artifact removal from a full-rate recording to cleaned channels at the working rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.scans import HeadTrack
from bids_eegfmri.common.signals import Channels, Signal, SignalSource
from bids_eegfmri.gradient import auto, mamas, mwats, pump, quality
from bids_eegfmri.gradient.algebra import power
from bids_eegfmri.gradient.decimation import decimate, stimulus_channel
from bids_eegfmri.gradient.edges import remove_pedestal, sharpen_edges
from bids_eegfmri.gradient.health import Health, check_health, fill_flat
from bids_eegfmri.gradient.job import Job, prepare, whole_volumes
from bids_eegfmri.gradient.results import GradientResult, Scan, Template, VolumeTiming
from bids_eegfmri.gradient.ringing import damp_ringing
from bids_eegfmri.settings.gradient import GradientSettings

_LOWEST_RATE_HZ = 250.0  # the artifact's high frequencies show how the head moves
_GROUP_CHANNELS = 80
_GROUP_VALUES = 30_000_000
_MARGIN_S = 5.0
_FEW_VOLUMES = 6
_LARGE_RESIDUAL_UV = 10.0
_ABBOTT = (
    "Abbott DF, Masterton RAJ, Archer JS, Fleming SW, Warren AEL, Jackson GD (2015). Constructing "
    "carbon fiber motion-detection loops for simultaneous EEG-fMRI. Frontiers in Neurology 5:260."
)


@dataclass
class _Cleaner:
    """Cleans ``data`` in place, scan by scan, and gathers what the record needs."""

    data: np.ndarray
    sfreq: float
    source: SignalSource
    channels: Channels
    timing: VolumeTiming
    settings: GradientSettings
    head_tracks: Sequence[HeadTrack]
    mains_hz: tuple[float, ...]
    health: Health
    record: StepRecord
    templates: list[Template] = field(default_factory=list)
    spans: list[Event] = field(default_factory=list)
    harmonics: list[tuple[Scan, quality.Harmonics]] = field(default_factory=list)
    artifact_uv: float = 0.0
    n_excluded: int = 0
    n_repaired: int = 0

    def clean(self, scan: Scan) -> None:
        whole = whole_volumes(scan)
        where = f"The scan at {scan.start_s:.1f} s has {whole.sum()} whole volumes"
        if whole.sum() < 2:
            self.record.warn(f"{where}, too few for a template: it is marked bad.")
            self.spans.append(Event(scan.start_s, scan.stop_s - scan.start_s, "BAD_gradient"))
            return
        if whole.sum() < _FEW_VOLUMES:
            self.record.warn(f"{where}, so its template holds some of the EEG.")
        position_mm = None
        if self.settings.gradient_method == "mamas":
            position_mm = mamas.head_position_mm(scan, self.timing, self.head_tracks)
            if position_mm is None:
                self.record.warn(
                    f"There is no head position for the scan at {scan.start_s:.1f} s, so mamas "
                    "averages nearby slices without regard to it. Run the motion step too."
                )
        first = max(int((scan.start_s - _MARGIN_S) * self.sfreq), 0)
        samples = slice(first, int((scan.stop_s + _MARGIN_S) * self.sfreq))
        origin_s = first / self.sfreq
        local = replace(
            scan,
            onsets_s=scan.onsets_s - origin_s,
            start_s=scan.start_s - origin_s,
            stop_s=scan.stop_s - origin_s,
        )
        for number, picks in enumerate(self._groups(len(self.data[0, samples]))):
            roles = [self.channels.roles[pick] for pick in picks]
            eeg = [row for row, role in enumerate(roles) if role == "eeg"] or list(
                range(len(picks))
            )
            loops = [row for row, role in enumerate(roles) if role == "loop"]
            usable = self._usable(scan, whole, [picks[row] for row in eeg])
            job = prepare(
                self.data[picks, samples], self.sfreq, local, origin_s, usable, eeg, loops
            )
            self._subtract(job, scan, picks, position_mm)
            if number == 0:
                self.harmonics.append((scan, quality.slice_harmonics(job, self.mains_hz)))
                self.n_excluded += int((whole & ~job.steady).sum())
                size_uv = np.sqrt(power(job.mean[eeg]).sum(axis=1).mean() / 2)
                self.artifact_uv = max(self.artifact_uv, float(size_uv))
            np.add(job.data, job.baseline, out=job.data)
            remove_pedestal(job.data, job.epochs)
            if self.settings.gradient_method == "auto":
                damp_ringing(job.data, job.epochs)
            self.data[picks, samples] = job.data
            del job

    def _subtract(
        self, job: Job, scan: Scan, picks: list[int], position_mm: np.ndarray | None
    ) -> None:
        if self.settings.gradient_method == "mwats":
            mwats.subtract_mwats(job, self.settings)
        elif self.settings.gradient_method == "mamas":
            self.n_repaired = max(self.n_repaired, mamas.subtract_mamas(job, position_mm))
        else:
            spectrum = auto.subtract_auto(job, self.source.sfreq, self.mains_hz)
            self.templates.append(Template(scan, picks, spectrum))

    def _groups(self, n_samples: int) -> list[list[int]]:
        """Channels to clean together: good ones apart from bad ones, and few enough for memory."""
        channels = self.channels
        live = [
            pick
            for pick, role in enumerate(channels.roles)
            if role != "stim" and self.health.flat[pick].mean() < (0.2 if role == "misc" else 0.95)
        ]
        most = int(np.clip(_GROUP_VALUES // n_samples, 8, _GROUP_CHANNELS))
        groups = []
        for is_bad in (False, True):
            picks = [pick for pick in live if (channels.names[pick] in channels.bad) == is_bad]
            n_groups = -(-len(picks) // most)
            groups += [picks[first::n_groups] for first in range(n_groups)]
        return groups

    def _usable(self, scan: Scan, whole: np.ndarray, picks: list[int]) -> np.ndarray:
        """Whole volumes in which no channel clips or drops out, unless that leaves too few."""
        damaged = (self.health.clipped[picks] | self.health.flat[picks]).any(axis=0)
        count = np.concatenate([[0], np.cumsum(damaged)])
        first, last = (
            np.interp(at_s, self.health.bounds_s, count)
            for at_s in (scan.onsets_s, scan.onsets_s + scan.period_s)
        )
        usable = whole & (first == last)
        return usable if usable.sum() >= max(2, 0.3 * whole.sum()) else whole


def remove_gradient(
    source: SignalSource,
    channels: Channels,
    timing: VolumeTiming,
    settings: GradientSettings,
    *,
    out_sfreq: float,
    head_tracks: Sequence[HeadTrack] = (),
    line_frequency_hz: float | None = None,
    n_threads: int = 1,
) -> GradientResult:
    """All channels at ``out_sfreq`` without the gradient artifact; offsets and drift remain."""
    if settings.gradient_method == "mwats":
        mwats.check_settings(settings)
    if source.n_samples < 0.5 * source.sfreq:
        raise BadDataError(
            f"The recording lasts only {source.n_samples / source.sfreq:.2f} s",
            "Check that its data file is complete.",
        )
    record = _record(settings, timing)
    sfreq = min(source.sfreq, max(out_sfreq, _LOWEST_RATE_HZ))
    decimated = decimate(source, sfreq, channels.picks("stim"), n_threads)
    health = check_health(source, channels, decimated, record)
    channels = replace(channels, bad=health.bad)
    data, spans = decimated.data, list(health.spans)
    eeg = channels.picks("eeg", good_only=True) or channels.picks("eeg")
    mains_hz = (line_frequency_hz,) if line_frequency_hz else (50.0, 60.0)
    residual_uv = np.full(len(timing.onsets_s), np.nan)
    cleaner = _Cleaner(
        data, sfreq, source, channels, timing, settings, head_tracks, mains_hz, health, record
    )
    if record.method != "none":
        judged = eeg or list(range(len(data)))
        before_uv, bounds_s = quality.roughness_uv(data, judged, sfreq)
        for scan in timing.scans:
            sharpen_edges(data, sfreq, source, scan)
        for scan in timing.scans:
            cleaner.clean(scan)
        fill_flat(data, sfreq, channels, health, decimated.lowest)
        left = quality.leftover_spans(
            before_uv, quality.roughness_uv(data, judged, sfreq)[0], bounds_s
        )
        spans += cleaner.spans + [span for span in left if not _within(span, cleaner.spans + spans)]
        residual_uv = _report(cleaner, spans)
    else:
        fill_flat(data, sfreq, channels, health, decimated.lowest)
    if record.method != "none" or not timing.has_artifact:
        others_hz = [*mains_hz, *([timing.slice_hz] if timing.slice_hz else [])]
        lines = pump.find_lines(data, eeg, sfreq, others_hz)
    else:
        lines = []
    filtered = channels.picks("eeg", "eog", "ecg", "emg", "loop")
    pump.treat_pump(data, filtered, sfreq, lines, settings.pump_filter, record)
    record.description = record.description.strip()

    n_out = round(source.n_samples * out_sfreq / source.sfreq)
    if sfreq != out_sfreq:
        data = resample(data, sfreq, out_sfreq)[:, :n_out]
        data = np.pad(data, ((0, 0), (0, n_out - data.shape[1])), mode="edge")
    for pick, (at, values) in decimated.changes.items():
        data[pick] = stimulus_channel(at, values, out_sfreq / source.sfreq, n_out)
    spans.sort(key=lambda span: span.onset_s)
    signal = Signal(data, float(out_sfreq), channels)
    return GradientResult(signal, spans, residual_uv, record, tuple(cleaner.templates))


def _record(settings: GradientSettings, timing: VolumeTiming) -> StepRecord:
    method = settings.gradient_method
    if method == "none":
        record = StepRecord("gradient", "none", "Gradient artifact removal was turned off.")
        if timing.has_artifact:
            record.severe("The gradient artifact is still in the EEG (--gradient-method none).")
        return record
    if not timing.has_artifact:
        record = StepRecord("gradient", "none", "The recording holds no gradient artifact.")
        record.info("No gradient artifact was found, so nothing was subtracted.")
        return record
    reason = auto.REASON if method == "auto" else "Chosen with --gradient-method."
    record = StepRecord("gradient", method, reason)
    record.description, record.references = {
        "auto": (auto.DESCRIPTION, []),
        "mwats": (mwats.describe(settings), [mwats.REFERENCE]),
        "mamas": (mamas.DESCRIPTION, [mamas.REFERENCE]),
    }[method]
    record.description += (
        " Volumes with movement or clipping were kept out of the templates (Abbott et al., 2015)."
    )
    record.references.append(_ABBOTT)
    return record


def _within(span: Event, others: list[Event]) -> bool:
    return any(
        other.onset_s - 0.5 <= span.onset_s
        and span.onset_s + span.duration_s <= other.onset_s + other.duration_s + 0.5
        for other in others
    )


def _report(cleaner: _Cleaner, spans: list[Event]) -> np.ndarray:
    """Fills the record, and returns the residual of each volume."""
    record, onsets_s = cleaner.record, cleaner.timing.onsets_s
    residual_uv = np.full(len(onsets_s), np.nan)
    for scan, harmonics in cleaner.harmonics:
        number = np.searchsorted(scan.onsets_s, onsets_s + scan.period_s / 2) - 1
        rows = (number >= 0) & (onsets_s < scan.stop_s - 0.02)
        residual_uv[rows] = harmonics.rms_uv(harmonics.at)[number[rows]]
    marked_s = sum(span.duration_s for span in spans if span.label == "BAD_gradient")
    record.metrics |= {
        "artifact_uv": cleaner.artifact_uv,
        "volumes_excluded": cleaner.n_excluded,
        "bad_gradient_s": marked_s,
    }
    if cleaner.settings.gradient_method == "mamas":
        record.metrics["slices_repaired"] = cleaner.n_repaired
    if cleaner.n_excluded:
        record.info(
            f"Volumes kept out of the templates for movement or clipping: {cleaner.n_excluded}."
        )
    if marked_s:
        scanned_s = sum(scan.stop_s - scan.start_s for scan in cleaner.timing.scans)
        notify = record.severe if marked_s > 0.25 * scanned_s else record.warn
        notify(f"{marked_s:.1f} s with artifact that could not be removed are marked BAD_gradient.")
    if cleaner.harmonics:
        _, harmonics = max(cleaner.harmonics, key=lambda item: len(item[1].at))
        at_uv, floor_uv = (
            float(np.median(harmonics.rms_uv(x))) for x in (harmonics.at, harmonics.beside)
        )
        record.metrics |= {
            "residual_uv": at_uv,
            "residual_floor_uv": floor_uv,
            "slice_harmonics_hz": harmonics.hz.tolist(),
            "slice_harmonics_uv": np.sqrt(np.median(harmonics.at, axis=0)).tolist(),
            "slice_harmonics_floor_uv": np.sqrt(np.median(harmonics.beside, axis=0)).tolist(),
        }
        if at_uv > max(_LARGE_RESIDUAL_UV, 2 * floor_uv):
            record.warn(
                f"{at_uv:.0f} µV remain at the slice harmonics, "
                f"against {floor_uv:.1f} µV beside them."
            )
    return residual_uv
