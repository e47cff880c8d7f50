"""The step that gives the fMRI model its EEG regressors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.records import StepRecord, Table
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.eeg_outputs import write_spikes
from bids_eegfmri.dataset.events import event_series
from bids_eegfmri.dataset.mark_formats import header_rate
from bids_eegfmri.dataset.model import EegRun, Recording
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.dataset.writing import derivative_path, figure_path
from bids_eegfmri.settings.dataset import ChannelSettings
from bids_eegfmri.settings.spikes import SpikeSettings
from bids_eegfmri.spikes.band_power import band_power
from bids_eegfmri.spikes.marked import one_spelling
from bids_eegfmri.workflows.figures import save_figure
from bids_eegfmri.workflows.spike_marks import name_the_types, source_spikes, with_marks

_MAX_FIGURES = 8
_MIN_SERIES = 10

Bands = dict[str, tuple[np.ndarray, np.ndarray]]


@dataclass
class SpikeOutput:
    spikes: list[Spike]
    band_power: Bands
    record: StepRecord
    products: list[Path]


def find_spikes(
    run: EegRun,
    settings: SpikeSettings,
    channel_settings: ChannelSettings,
    out_dir: Path,
    clean: Signal | None,
    bad_spans: Sequence[Event],
    beats_s: Sequence[float] | np.ndarray = (),
    volumes_s: Sequence[float] | np.ndarray = (),
) -> SpikeOutput:
    """Marked spikes, detected spikes and band power; ``clean`` is None without the eeg step.

    Transients that keep time with ``beats_s`` or ``volumes_s`` are not detected as spikes.
    """
    record = StepRecord("spikes", "none")
    recording = open_recording(run, channel_settings)
    spikes = source_spikes(recording, settings.spike_events)
    if settings.spike_marks:
        header = derivative_path(out_dir, run, "eeg", "desc-clean_eeg.vhdr")
        clean_hz = clean.sfreq if clean else header_rate(header)
        spikes = with_marks(
            spikes, run, recording, settings.spike_marks, settings.spike_events, clean_hz, record
        )
    elif settings.spike_events and not spikes:
        record.warn(f"No event matches --spike-events. {name_the_types(recording.events)}")
    spikes = one_spelling(spikes)

    bands: Bands = {}
    if clean is None and (settings.detect_spikes or settings.band_power):
        record.warn("--detect-spikes and --band-power need cleaned EEG; add eeg to --steps.")
    elif clean is not None:
        if settings.detect_spikes:
            spikes = _with_detected(spikes, clean, recording, bad_spans, beats_s, volumes_s, record)
        bands = _band_powers(settings, clean, bad_spans, record)
    _describe(spikes, bands, settings, recording, record)
    if clean is not None:
        _draw(spikes, bands, clean, bad_spans, run, out_dir, record)
    products = [*write_spikes(out_dir, run, spikes), *(figure.path for figure in record.figures)]
    return SpikeOutput(spikes, bands, record, products)


def _with_detected(
    marked: list[Spike],
    clean: Signal,
    recording: Recording,
    bad_spans: Sequence[Event],
    beats_s: Sequence[float] | np.ndarray,
    volumes_s: Sequence[float] | np.ndarray,
    record: StepRecord,
) -> list[Spike]:
    from bids_eegfmri.spikes.detection import detect_spikes

    # Moved a little earlier, so that what coincides with them counts as following them.
    others_s = {"the heartbeat": np.array(beats_s) - 0.1, "the volumes": np.array(volumes_s) - 0.1}
    for series in event_series(recording.events, "events"):
        if len(series.onsets_s) >= _MIN_SERIES:
            others_s[f"the event {series.label}"] = series.onsets_s
    found = detect_spikes(clean, marked, record, bad_spans=bad_spans, others_s=others_s)
    if found:
        record.warn(
            f"{len(found)} spikes were detected by the program, and are modelled unreviewed. "
            "Look at them before you trust the maps."
        )
    else:
        record.info("The detector found no spike" + (" beyond the marked ones." if marked else "."))
    return one_spelling([*marked, *found])


def _band_powers(
    settings: SpikeSettings, clean: Signal, bad_spans: Sequence[Event], record: StepRecord
) -> Bands:
    bands = {}
    for name, (low_hz, high_hz) in settings.bands_hz().items():
        times_s, power = band_power(clean, low_hz, high_hz, bad_spans)
        if not np.isfinite(power).any():
            record.warn(f"There is too little good EEG to measure {name} power.")
            continue
        bands[name] = times_s, power
        record.metrics.setdefault("band_power_uv2", {})[name] = float(np.nanmedian(power))
    return bands


def _describe(
    spikes: list[Spike],
    bands: Bands,
    settings: SpikeSettings,
    recording: Recording,
    record: StepRecord,
) -> None:
    counts = Counter((spike.trial_type, spike.source) for spike in spikes)
    sources = Counter(spike.source for spike in spikes)
    minutes = recording.source.n_samples / recording.source.sfreq / 60
    record.metrics.update(
        n_marked=sources["marked"],
        n_detected=sources["detected"],
        spikes_per_minute=len(spikes) / minutes,
    )
    detector = record.metrics.get("detector")
    used = {"marked": sources["marked"], "detected": detector, "band power": bands}
    record.method = " + ".join(name for name, present in used.items() if present) or "none"
    if not (spikes or bands or detector):
        record.reason = "no event is marked as a spike"
    if spikes:
        types = dict.fromkeys(spike.trial_type for spike in spikes)
        rows = tuple((name, counts[name, "marked"], counts[name, "detected"]) for name in types)
        record.tables.append(Table("Spikes", ("Type", "Marked", "Detected"), rows))
    sentences = ["Spikes were taken from marked events."] if sources["marked"] else []
    if detector:
        origin = "the marked spikes" if detector == "template" else "clusters of sharp transients"
        sentences.append(
            f"Spikes were detected automatically in the whitened EEG, with templates from {origin}."
        )
    sentences += [
        f"Power at {low_hz:g}-{high_hz:g} Hz ({name}) was averaged over the good channels."
        for name, (low_hz, high_hz) in settings.bands_hz().items()
        if name in bands
    ]
    record.description = " ".join(sentences)


def _draw(
    spikes: list[Spike],
    bands: Bands,
    clean: Signal,
    bad_spans: Sequence[Event],
    run: EegRun,
    out_dir: Path,
    record: StepRecord,
) -> None:
    inside = [spike for spike in spikes if 0 <= spike.onset_s < clean.duration_s]
    if not (inside or bands) or not clean.channels.picks("eeg", good_only=True):
        return
    from bids_eegfmri.reports import spike_figures

    types = Counter(spike.trial_type for spike in inside).most_common(_MAX_FIGURES)
    for number, (name, _) in enumerate(types, 1):
        own = [spike for spike in inside if spike.trial_type == name]
        record.figures.append(
            save_figure(
                spike_figures.type_figure(clean, own, bad_spans),
                figure_path(out_dir, run, f"spikes{number}"),
                f"Spikes for review: {name}",
                "Cleaned EEG at 1-70 Hz against the average, negative up. Each event should be "
                "sharp, stand out from its background and show in neighbouring channels. "
                "Detections (orange) run from the highest score to the lowest; doubt the last.",
            )
        )
    if bands:
        record.figures.append(
            save_figure(
                spike_figures.band_power_figure(bands),
                figure_path(out_dir, run, "bandpower"),
                "Band power",
                "Gaps are bad spans. Peaks that go with head movement are not the brain's.",
            )
        )
