"""One word for a run, with its reasons, from what its steps said."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_eegfmri.common.records import StepRecord

MEANINGS = {
    "good": "No step raised a doubt.",
    "check": "Usable, but look at what is listed before you rely on it.",
    "poor": "Do not use these results as they are.",
    "failed": "A step did not finish.",
}


def step_entry(record: StepRecord, root: Path = Path()) -> dict[str, Any]:
    """A record as it stands in the metrics, its figures named from ``root``."""
    entry = asdict(record)
    for figure in entry["figures"]:
        figure["path"] = figure["path"].relative_to(root).as_posix()
    return entry


def judge(steps: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The metrics' summary: ``verdict``, ``failures``, and ``warnings`` with the gravest first."""
    failures = [step["failure"] for step in steps.values() if step.get("failure")]
    severe, mild = (
        [n["text"] for step in steps.values() for n in step["notices"] if n["level"] == level]
        for level in ("severe", "warning")
    )
    verdict = "failed" if failures else "poor" if severe else "check" if mild else "good"
    return {
        "verdict": verdict,
        "failures": list(dict.fromkeys(failures)),
        "warnings": list(dict.fromkeys(severe + mild)),
    }
