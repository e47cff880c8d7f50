"""Which steps run for a participant, and what each is given.

Step modules are imported where they are needed: the fMRI libraries take seconds to load.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_eegfmri.dataset.model import BoldRun, EegRun, Session, SourceFile
from bids_eegfmri.dataset.report_files import metrics_path, session_stem
from bids_eegfmri.dataset.writing import source_uri
from bids_eegfmri.settings.catalogue import Settings
from bids_eegfmri.settings.spikes import SpikeSettings
from bids_eegfmri.workflows import resources
from bids_eegfmri.workflows.graph import Step, StepGraph
from bids_eegfmri.workflows.outcome import Stage, StepLabel, Unit


@dataclass(frozen=True)
class Context:
    graph: StepGraph
    settings: Settings
    out_dir: Path
    threads_per_run: int

    def wants(self, step: str) -> bool:
        return step in self.settings.execution.steps

    def run_unit(self, run: SourceFile, bolds: Sequence[BoldRun] = ()) -> Unit:
        kind = "eeg" if isinstance(run, EegRun) else "bold"
        path = metrics_path(self.out_dir, run.subject, run.session, run.stem, kind)
        return Unit(run.stem, "run", path, tuple(map(source_uri, (run, *bolds))))


def _scan_label(unit: Unit, stage: Stage, name: str, bold: BoldRun) -> StepLabel:
    several_scans = len(unit.sources) > 2
    return StepLabel(unit, stage, name, bold.path, bold.stem if several_scans else "")


def _add_motion(context: Context, unit: Unit, bold: BoldRun) -> Step:
    from bids_eegfmri.dataset.fmriprep import input_files
    from bids_eegfmri.workflows.fmri_steps import memory_gb, preprocess_bold

    settings = context.settings.motion
    name = "fMRIPrep inputs" if settings.derivatives else "motion correction"
    return context.graph.add(
        _scan_label(unit, "motion", name, bold),
        preprocess_bold,
        {"bold": bold, "settings": settings, "out_dir": context.out_dir},
        mem_gb=memory_gb(bold),
        n_threads=context.threads_per_run,
        also_reads=input_files(bold, settings.derivatives) if settings.derivatives else (),
    )


def _add_volumes(context: Context, unit: Unit, run: EegRun) -> Step:
    from bids_eegfmri.workflows.eeg_steps import volumes_step

    return context.graph.add(
        StepLabel(unit, "timing", "volume timing", run.path),
        volumes_step,
        {
            "run": run,
            "channel_settings": context.settings.channels,
            "settings": context.settings.timing,
            "out_dir": context.out_dir,
        },
        mem_gb=resources.eeg_memory_gb(run, context.settings.filters.resample, copies=1),
    )


def _add_cleaning(
    context: Context, unit: Unit, run: EegRun, volumes: Step, motion: Sequence[Step]
) -> tuple[Step, Step | None]:
    """Returns the steps that hold the cleaned EEG and the heartbeats."""
    from bids_eegfmri.workflows import eeg_figure_steps, eeg_steps

    settings, add = context.settings, context.graph.add
    source = {"run": run, "channel_settings": settings.channels}
    timing = {"timing": volumes.use("timing")}
    out = {"out_dir": context.out_dir}

    def label(name: str) -> StepLabel:
        return StepLabel(unit, "eeg", name, run.path)

    def memory(copies: float) -> float:
        return resources.eeg_memory_gb(run, settings.filters.resample, copies)

    tracked = motion if settings.gradient.gradient_method == "mamas" else ()
    gradient = add(
        label("gradient removal"),
        eeg_steps.gradient_step,
        source
        | timing
        | {
            "settings": settings.gradient,
            "resample_hz": settings.filters.resample,
            "head_tracks": [step.use("track", optional=True) for step in tracked],
        },
        mem_gb=memory(5),
        n_threads=context.threads_per_run,
    )
    corrected = {"gradient": gradient.use("result")}
    beats = pulse = None
    if settings.bcg.bcg_method != "none":
        beats = add(
            label("heartbeats"),
            eeg_steps.beats_step,
            corrected
            | timing
            | out
            | {"run": run, "physio_ecg": volumes.use("physio_ecg"), "settings": settings.heartbeat},
            mem_gb=memory(4),
        )
        pulse = add(
            label("pulse removal"),
            eeg_steps.pulse_step,
            corrected
            | timing
            | {
                "beats": beats.use("beats"),
                "spike_times_s": volumes.use("spike_times_s"),
                "settings": settings.bcg,
            },
            mem_gb=memory(6),
        )
    clean = add(
        label("cleaned EEG"),
        eeg_steps.write_step,
        source
        | corrected
        | out
        | {"pulse": pulse.use("result") if pulse else None, "settings": settings.filters},
        mem_gb=memory(4),
    )
    add(
        label("signal figures"),
        eeg_figure_steps.signal_figures_step,
        source
        | timing
        | corrected
        | out
        | {"clean": clean.use("clean"), "motion": [step.use(optional=True) for step in motion]},
        mem_gb=memory(3),
    )
    if beats and pulse:
        add(
            label("pulse figures"),
            eeg_figure_steps.pulse_figures_step,
            timing
            | out
            | {
                "run": run,
                "beats": beats.use("beats"),
                "profile": beats.use("profile"),
                "before": gradient.use("result", "signal"),
                "after": pulse.use("result", "signal"),
            },
            mem_gb=memory(3),
        )
    return clean, beats


def _add_spikes(context: Context, unit: Unit, run: EegRun, from_eeg: dict[str, Any]) -> Step:
    from bids_eegfmri.dataset.spike_marks import mark_files
    from bids_eegfmri.workflows.spike_steps import find_spikes

    settings = context.settings.spikes
    return context.graph.add(
        StepLabel(unit, "spikes", "spikes", run.path),
        find_spikes,
        {
            "run": run,
            "settings": settings,
            "channel_settings": context.settings.channels,
            "out_dir": context.out_dir,
            **from_eeg,
        },
        mem_gb=resources.eeg_memory_gb(run, context.settings.filters.resample, copies=5),
        also_reads=mark_files(run, settings.spike_marks) if settings.spike_marks else (),
    )


def _add_model(
    context: Context,
    unit: Unit,
    bold: BoldRun,
    t1w: SourceFile | None,
    motion: Step | None,
    from_eeg: dict[str, Any],
) -> Step:
    from bids_eegfmri.workflows import fmri_steps

    scan = {
        "bold": bold,
        "preprocessed": motion.use() if motion else None,
        "out_dir": context.out_dir,
    }
    registration = None
    if t1w is not None:
        registration = context.graph.add(
            _scan_label(unit, "glm", "registration", bold),
            fmri_steps.register_bold,
            scan | {"t1w": t1w},
            mem_gb=fmri_steps.memory_gb(bold),
        ).use(optional=True)
    return context.graph.add(
        _scan_label(unit, "glm", "fMRI model", bold),
        fmri_steps.fit_run,
        scan | from_eeg | {"registration": registration, "settings": context.settings.glm},
        mem_gb=fmri_steps.memory_gb(bold),
    )


def _add_run(context: Context, session: Session, run: EegRun) -> list[Step]:
    """Returns the run's models."""
    unit = context.run_unit(run, run.bolds)
    selected = {bold.stem for bold in session.bold_runs}
    bolds = [bold for bold in run.bolds if bold.stem in selected]
    # fMRIPrep's series is an input of the model, not a step of ours that could be left out.
    prepared = context.wants("motion") or (
        context.wants("glm") and context.settings.motion.derivatives
    )
    motion = {bold.stem: _add_motion(context, unit, bold) for bold in bolds if prepared}
    if not (context.wants("eeg") or context.wants("glm")):
        return []
    volumes = _add_volumes(context, unit, run)
    clean = beats = None
    if context.wants("eeg"):
        clean, beats = _add_cleaning(context, unit, run, volumes, list(motion.values()))
    if not context.wants("glm") and context.settings.spikes == SpikeSettings():
        return []
    bad_spans = clean.use("clean", "bad_spans") if clean else volumes.use("bad_spans")
    spikes = _add_spikes(
        context,
        unit,
        run,
        {
            "clean": clean.use("clean", "signal") if clean else None,
            "bad_spans": bad_spans,
            "beats_s": beats.use("beats", "onsets_s") if beats else (),
            "volumes_s": volumes.use("timing", "onsets_s"),
        },
    )
    t1w = next((i for i in (*session.anatomy, *session.other_t1w) if i.suffix == "T1w"), None)
    from_eeg = {
        "eeg": run,
        "spikes": spikes.use("spikes"),
        "band_power": spikes.use("band_power"),
        "bad_spans": bad_spans,
    }
    return [
        _add_model(
            context,
            unit,
            bold,
            t1w,
            motion.get(bold.stem),
            from_eeg | {"match": volumes.use("matches", bold.timing.name)},
        )
        for bold in bolds
        if context.wants("glm")
    ]


def _add_combination(context: Context, session: Session, models: Sequence[Step]) -> None:
    from bids_eegfmri.workflows.fmri_steps import combine_runs, memory_gb

    stem = session_stem(session.subject, session.session)
    path = metrics_path(context.out_dir, session.subject, session.session, stem, "combined")
    bolds = [bold for run in session.eeg_runs for bold in run.bolds]
    unit = Unit(stem, "combined", path, tuple(map(source_uri, bolds)))
    context.graph.add(
        StepLabel(unit, "glm", "combined model", bolds[0].path.parent),
        combine_runs,
        {
            "session": session,
            "models": [model.use(optional=True) for model in models],
            "settings": context.settings.glm,
            "out_dir": context.out_dir,
        },
        mem_gb=max(map(memory_gb, bolds)),
    )


def _add_electrodes(context: Context, session: Session) -> None:
    from bids_eegfmri.workflows.electrode_steps import locate_electrodes

    stem = session_stem(session.subject, session.session)
    path = metrics_path(context.out_dir, session.subject, session.session, stem, "electrodes")
    unit = Unit(stem, "electrodes", path, tuple(map(source_uri, session.anatomy)))
    template = context.settings.electrodes.electrode_template
    context.graph.add(
        StepLabel(unit, "electrodes", "electrodes", session.anatomy[0].path),
        locate_electrodes,
        {
            "session": session,
            "settings": context.settings.electrodes,
            "channel_settings": context.settings.channels,
            "out_dir": context.out_dir,
        },
        mem_gb=resources.ELECTRODES_GB,
        also_reads=[Path(template)] if template else (),
    )


def init_participant_wf(context: Context, sessions: Sequence[Session]) -> None:
    """Add every step that the settings ask for and the data allow."""
    for session in sessions:
        models = [model for run in session.eeg_runs for model in _add_run(context, session, run)]
        if len(models) > 1:
            _add_combination(context, session, models)
        paired = {bold.stem for run in session.eeg_runs for bold in run.bolds}
        for bold in session.bold_runs:
            if bold.stem not in paired and context.wants("motion"):
                _add_motion(context, context.run_unit(bold), bold)
        has_cap = session.eeg_runs or context.settings.electrodes.electrode_template
        if context.wants("electrodes") and session.anatomy and has_cap:
            _add_electrodes(context, session)
