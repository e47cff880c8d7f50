"""The group level's analysis of the pulse artifact, from the participants' metrics."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.index import listing
from bids_eegfmri.dataset.report_files import group_figure_path
from bids_eegfmri.heartbeat.group import summarise
from bids_eegfmri.workflows.figures import save_figure


def group_bcg(out_dir: Path, documents: Mapping[str, Sequence[Mapping[str, Any]]]) -> StepRecord:
    """Each person counts once, by their longest sound run; one with an ECG goes first."""
    profiles, unsound, several = {}, [], False
    for subject, own in documents.items():
        usable = []
        for document in own:
            metrics = document["steps"].get("bcg_profile", {}).get("metrics") or {}
            if "mean_beat" in metrics and document["verdict"] in ("failed", "poor"):
                unsound.append(document["name"])
            elif "mean_beat" in metrics:
                usable.append(metrics)
        if usable:
            several |= len(usable) > 1
            profiles[f"sub-{subject}"] = max(
                usable, key=lambda run: (run.get("delay_ms") is not None, run["n_beats_averaged"])
            )
    group = summarise(profiles)
    record = group.record
    if unsound:
        record.info(f"Left out for their verdict: {listing(unsound)}.")
    if record.method == "none" or not (group.people or group.maps):
        return record
    if several:
        record.info("Of a person's runs, the one with an ECG and the most beats averaged is used.")
    from bids_eegfmri.reports.group_bcg_figures import plot_group_bcg

    record.figures.append(
        save_figure(
            plot_group_bcg(group),
            group_figure_path(out_dir, "bcg"),
            "The pulse artifact across people",
            "Delays beyond Tukey's fences (orange) are left out of the correlation. The maps are "
            "means over people at the instants most like the reference's RMS peaks, followed by "
            "their principal components.",
        )
    )
    return record
