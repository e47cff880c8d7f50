"""Scenarios as a raw BIDS dataset, one subject each."""

from collections.abc import Callable, Sequence
from pathlib import Path

import nibabel as nib

from bids_eegfmri import __version__
from bids_eegfmri.common.errors import InputOutputError
from bids_eegfmri.common.events import Event
from bids_eegfmri.simulate import truth_files
from bids_eegfmri.simulate.anatomy import Head, make_head, scan_head
from bids_eegfmri.simulate.bold import BoldSeries
from bids_eegfmri.simulate.eeg_files import WRITERS, Stream
from bids_eegfmri.simulate.folder import TRUTH, Folder
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.simulation import Simulation, blocks

TASK = "rest"
_README = f"""Simulated EEG-fMRI, written by bids-eegfmri-simulate. No person was recorded.

Each subject lies in the scanner and sees a flash every two seconds or so. The EEG is raw: it holds
the gradient artifact, the ballistocardiogram and movement. What was put into it is in {TRUTH}."""
_CHANNEL_KINDS = {
    "eeg": ("EEG", "scalp electrode"),
    "ecg": ("ECG", "electrocardiogram"),
    "loop": ("MISC", "carbon wire loop"),
}


def write_dataset(
    root: Path, scenarios: Sequence[Scenario], progress: Callable[[str], object] | None = None
) -> None:
    """``progress`` is called with each subject's name before it is written."""
    folder = Folder(Path(root))
    subjects = [f"sub-{number:02d}" for number in range(1, len(scenarios) + 1)]
    try:
        for subject, scenario in zip(subjects, scenarios, strict=True):
            if progress:
                progress(subject)
            _write_subject(folder, subject, Simulation(scenario))
        # Last, so that an interrupted run does not look like a dataset.
        _write_descriptions(folder, subjects, scenarios)
    except OSError as error:
        raise InputOutputError(
            f"Writing failed ({error.strerror})",
            "Check the free space and the permissions, then run the command again.",
            error.filename or root,
        ) from error


def _write_descriptions(folder: Folder, subjects: list[str], scenarios: Sequence[Scenario]) -> None:
    folder.text("README", _README)
    folder.table("participants.tsv", {"participant_id": subjects})
    if any(scenario.cap == "dual-array" for scenario in scenarios):
        folder.text(".bidsignore", "*_bundles.tsv")
    common = {
        "BIDSVersion": "1.10.0",
        "License": "CC0",
        "GeneratedBy": [{"Name": "bids-eegfmri-simulate", "Version": __version__}],
    }
    truth = {"Name": "Truth of the simulated EEG-fMRI", "DatasetType": "derivative"}
    folder.json(f"{TRUTH}/dataset_description.json", truth | common)
    folder.json(
        "dataset_description.json", {"Name": "Simulated EEG-fMRI", "DatasetType": "raw"} | common
    )


def _write_subject(folder: Folder, subject: str, simulation: Simulation) -> None:
    scenario, run = simulation.scenario, f"{subject}_task-{TASK}"
    stem = f"{subject}/eeg/{run}"
    _write_recording(folder, stem, simulation)
    _write_eeg_sidecars(folder, stem, simulation)
    _write_events(folder, stem, simulation)
    if simulation.wiring.cap.bundles:
        _write_bundles(folder, subject, simulation)
    truth_files.write_eeg_truth(folder, subject, run, simulation)
    head = make_head(scenario.seed)
    bold = BoldSeries(simulation, head) if scenario.bold else None
    if bold is not None:
        _write_bold(folder, f"{subject}/func/{run}", bold, scenario)
        truth_files.write_motion_truth(folder, subject, run, bold)
    if scenario.anatomy != "none":
        _write_anatomy(folder, subject, simulation, head)
    truth_files.write_summary(folder, subject, run, simulation, bold)


def _write_recording(folder: Folder, stem: str, simulation: Simulation) -> None:
    amplifier = simulation.scenario.hardware
    stream = Stream(
        simulation.wiring.names,
        simulation.sfreq,
        simulation.n_samples,
        (simulation.read(*block) for block in blocks(0, simulation.n_samples, simulation.sfreq)),
        simulation.markers,
        amplifier.resolution_uv if amplifier.bits == 16 else None,
    )
    WRITERS[simulation.scenario.file_format](
        lambda extension: folder.claim(f"{stem}_eeg{extension}"), stream
    )


def _write_eeg_sidecars(folder: Folder, stem: str, simulation: Simulation) -> None:
    scenario, wiring = simulation.scenario, simulation.wiring
    amplifier, egi = scenario.hardware, scenario.cap == "egi"
    folder.json(
        f"{stem}_eeg.json",
        {
            "TaskName": TASK,
            "Manufacturer": amplifier.maker,
            "ManufacturersModelName": amplifier.model,
            "CapManufacturer": "EGI" if egi else "EasyCap",
            "CapManufacturersModelName": "HydroCel GSN 256" if egi else "BrainCap MR",
            "SamplingFrequency": simulation.sfreq,
            "EEGReference": wiring.cap.reference,
            "PowerLineFrequency": scenario.line_hz or "n/a",
            "SoftwareFilters": "n/a",
            "HardwareFilters": {"Lowpass": {"CutoffFrequency": amplifier.lowpass_hz}},
            "EEGChannelCount": wiring.roles.count("eeg"),
            "ECGChannelCount": wiring.roles.count("ecg"),
            "MISCChannelCount": wiring.roles.count("loop"),
            "RecordingDuration": simulation.n_samples / simulation.sfreq,
            "RecordingType": "continuous",
        },
    )
    folder.table(
        f"{stem}_channels.tsv",
        {
            "name": wiring.names,
            "type": [_CHANNEL_KINDS[role][0] for role in wiring.roles],
            "units": ["µV"] * simulation.n_channels,
            "description": [_CHANNEL_KINDS[role][1] for role in wiring.roles],
        },
    )


def _write_events(folder: Folder, stem: str, simulation: Simulation) -> None:
    sfreq, events = simulation.sfreq, simulation.markers
    if "brain" in simulation.scenario.components:
        events += [Event(round(t * sfreq) / sfreq, 0.0, "spike") for t in simulation.spikes.peaks_s]
    events.sort(key=lambda event: event.onset_s)
    folder.table(
        f"{stem}_events.tsv",
        {
            "onset": [event.onset_s for event in events],
            "duration": [event.duration_s for event in events],
            "trial_type": [event.label for event in events],
        },
    )
    description = "A marker of the recording, or 'spike' at the tip of an interictal spike."
    folder.json(f"{stem}_events.json", {"trial_type": {"Description": description}})


def _write_bundles(folder: Folder, subject: str, simulation: Simulation) -> None:
    rows = [
        (name, bundle.label, bundle.direction, position)
        for bundle in simulation.wiring.cap.bundles
        for position, name in enumerate(bundle.names, 1)
    ]
    columns = zip(("name", "bundle", "direction", "position"), zip(*rows, strict=True), strict=True)
    folder.table(f"{subject}/eeg/{subject}_bundles.tsv", dict(columns))


def _write_bold(folder: Folder, stem: str, bold: BoldSeries, scenario: Scenario) -> None:
    epi = scenario.epi
    bold.write(folder.claim(f"{stem}_bold.nii.gz"))
    folder.json(
        f"{stem}_bold.json",
        {
            "TaskName": TASK,
            "MagneticFieldStrength": scenario.field_t,
            "RepetitionTime": epi.tr_s,
            "EchoTime": 0.03,
            "SliceTiming": epi.slice_times_s.round(6),
            "SliceEncodingDirection": "k",
            "MultibandAccelerationFactor": epi.multiband,
            "NumberOfVolumesDiscardedByScanner": epi.dummies,
        },
    )


def _write_anatomy(folder: Folder, subject: str, simulation: Simulation, head: Head) -> None:
    scenario, cap = simulation.scenario, simulation.wiring.cap
    scan = scan_head(
        head,
        contrast=scenario.anatomy,
        montage=None if scenario.electrode_style == "none" else cap.montage,
        names=[*cap.names, cap.reference],
        style="pedestal" if scenario.electrode_style == "pedestal" else "gel",
        seed=scenario.seed,
    )
    stem = f"{subject}/anat/{subject}_{scenario.anatomy}"
    nib.save(scan.image, folder.claim(f"{stem}.nii.gz"))
    folder.json(f"{stem}.json", {"MagneticFieldStrength": scenario.field_t})
    if scan.electrodes is not None:
        truth_files.write_electrode_truth(folder, subject, scenario.anatomy, scan.electrodes)
