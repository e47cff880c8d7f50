"""The electrodes of one session, from whichever of its anatomical images shows them best."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bids_eegfmri.common.errors import AppError, BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.electrode_files import read_anatomy, read_template, write_electrodes
from bids_eegfmri.dataset.model import Session, SourceFile
from bids_eegfmri.dataset.report_files import session_stem
from bids_eegfmri.dataset.sidecars import lookup
from bids_eegfmri.dataset.writing import figure_path
from bids_eegfmri.settings.dataset import ChannelSettings
from bids_eegfmri.settings.electrodes import ElectrodeSettings
from bids_eegfmri.workflows.figures import save_figure

if TYPE_CHECKING:
    from bids_eegfmri.electrodes import Electrodes, Template

_PREFERENCE = ("no_electrodes", "poor_fit", "wrong_orientation", "ambiguous", "located")
_CAP_KEYS = ("CapManufacturer", "CapManufacturersModelName", "Manufacturer", "EEGPlacementScheme")


@dataclass
class ElectrodeOutput:
    record: StepRecord
    products: list[Path] = field(default_factory=list)


def locate_electrodes(
    session: Session, settings: ElectrodeSettings, channel_settings: ChannelSettings, out_dir: Path
) -> ElectrodeOutput:
    """Write electrodes.tsv, coordsystem.json and a figure; only the figure if no cap is seen."""
    templates = _templates(session, settings.electrode_template, channel_settings)
    notes = StepRecord("electrodes", "none")
    results = _search_images(session, templates, notes)
    if not results:
        notes.reason = "no electrodes visible"
        notes.metrics = {"outcome": "no_electrodes", "n_detected": 0, "n_estimated": 0}
        notes.info("No electrodes visible: no anatomical image shows the whole scalp.")
        return ElectrodeOutput(notes)

    # Among equals, the T1w image's frame is the one that source models are built in.
    image, found = max(
        results,
        key=lambda pair: (
            _PREFERENCE.index(pair[1].outcome),
            pair[1].detected.sum(),
            pair[0].suffix == "T1w",
        ),
    )
    record = found.record
    record.notices[:0] = notes.notices
    record.metrics["image"] = image.path.name
    if found.outcome == "no_electrodes":
        searched = ", ".join(source.path.name for source, _ in results)
        record.reason = "no electrodes visible"
        record.info(f"No electrodes visible in {searched}; no positions were written.")
    else:
        record.reason = f"{image.path.name} shows the cap" + (" best" if len(results) > 1 else "")

    products = []
    if found.names:
        doubts = [notice.text for notice in record.notices if notice.level != "info"]
        products = write_electrodes(
            out_dir, image, found.names, found.positions_mm, found.detected, doubts
        )
    return ElectrodeOutput(record, [*products, _draw(found, image, out_dir)])


def _search_images(
    session: Session, templates: list["Template"], notes: StepRecord
) -> list[tuple[SourceFile, "Electrodes"]]:
    from bids_eegfmri.electrodes import locate

    results, unreadable = [], []
    for image in session.anatomy:
        try:
            data, affine, header_fault = read_anatomy(image)
        except AppError as error:
            unreadable.append(error)
            notes.warn(f"An image was not searched for electrodes. {error}")
            continue
        try:
            results.append((image, locate(data, affine, templates, header_fault=header_fault)))
        except BadDataError as error:
            notes.info(f"{image.path.name} was not searched for electrodes. {error}")
    if unreadable and len(unreadable) == len(session.anatomy):
        raise unreadable[0]
    return results


def _templates(
    session: Session, given: str | None, channel_settings: ChannelSettings
) -> list["Template"]:
    from bids_eegfmri.dataset.recording import open_recording
    from bids_eegfmri.electrodes import custom_templates, montage_templates, standard_templates

    recordings, errors = [], []
    for run in session.eeg_runs:
        try:
            recordings.append(open_recording(run, channel_settings))
        except AppError as error:
            errors.append(error)
    if errors and not recordings:
        raise errors[0]
    channels = [recording.channels for recording in recordings]
    names = list(dict.fromkeys(c.names[i] for c in channels for i in c.picks("eeg", "eog")))

    if given and (Path(given).exists() or Path(given).suffix[1:].isalpha()):
        positions = read_template(Path(given))
        return custom_templates(Path(given).name, positions, names or list(positions))
    if given:
        return montage_templates(given, names or None)

    described = (lookup(run.metadata, key) for run in session.eeg_runs for key in _CAP_KEYS)
    templates = standard_templates(names, " ".join(str(text) for text in described if text))
    for recording in recordings[:1]:
        # The dataset's own table competes with the standard caps, and the image decides.
        origin, points = recording.record.metrics.get("positions_from"), channels[0].positions_m
        if points is not None and str(origin).endswith(".tsv"):
            own = dict(zip(channels[0].names, points, strict=True))
            with suppress(BadDataError):
                templates += custom_templates(str(origin), own, names)
    return templates


def _draw(found: "Electrodes", image: SourceFile, out_dir: Path) -> Path:
    from bids_eegfmri.reports.electrode_figures import scalp_views

    stem = session_stem(image.subject, image.session)
    caption = (
        "Each detected electrode should sit on a protrusion, with left and right as on the cap."
        if found.names
        else "A cap that the image shows appears as a regular pattern of protrusions."
    )
    figure = save_figure(
        scalp_views(found),
        figure_path(out_dir, image, "electrodes", stem=stem),
        f"The scalp in {image.path.name}",
        caption,
    )
    found.record.figures.append(figure)
    return figure.path
