"""A row of metrics for each run, and the runs that stand out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_eegfmri.reports.wording import HEADLINES, metric_label

_MIN_RUNS = 5
_MIN_ROBUST_Z = 3.5
OUTLIER_RULE = (
    f"An outlier lies more than {_MIN_ROBUST_Z:g} robust standard deviations (from the median "
    "absolute deviation) on the suspect side of the median, and by an amount that matters; it "
    f"takes {_MIN_RUNS} runs to tell."
)


@dataclass
class RunRow:
    subject: str
    name: str
    verdict: str
    reasons: list[str]
    report: str | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    outliers: list[str] = field(default_factory=list)


def flat_metrics(document: Mapping[str, Any]) -> dict[str, Any]:
    """Single values as ``<step>_<metric>``; a recording's later scans as ``<step>2_<metric>``."""
    flat: dict[str, Any] = {}
    seen: list[str] = []
    for entry in document["steps"].values():
        if entry["method"] in ("failed", "skipped"):
            continue
        seen.append(entry["step"])
        count = seen.count(entry["step"])
        prefix = entry["step"] + (str(count) if count > 1 else "")
        values = {**entry["metrics"], "method": entry["method"]}
        flat |= {f"{prefix}_{k}": v for k, v in values.items() if not isinstance(v, list | dict)}
    return flat


def flag_outliers(rows: Sequence[RunRow]) -> None:
    for headline in (headline for headline in HEADLINES if headline.worse):
        known = [row for row in rows if isinstance(row.metrics.get(headline.column), int | float)]
        if len(known) < _MIN_RUNS:
            continue
        values = np.array([row.metrics[headline.column] for row in known], dtype=float)
        excess = headline.worse * (values - np.median(values))
        limit = max(_MIN_ROBUST_Z * 1.4826 * float(np.median(np.abs(excess))), headline.least_gap)
        for row, amount in zip(known, excess, strict=True):
            if amount > limit:
                row.outliers.append(headline.column)


def table_columns(rows: Sequence[RunRow]) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """The group table and its sidecar."""
    fixed: dict[str, tuple[str, list[Any]]] = {
        "participant_id": ("The participant.", [f"sub-{row.subject}" for row in rows]),
        "name": ("The run, by the entities of its source file.", [row.name for row in rows]),
        "verdict": (
            "good, check, poor, failed, or missing for a run without outputs.",
            [row.verdict for row in rows],
        ),
        "reasons": ("Failures and warnings.", [" ".join(row.reasons) for row in rows]),
        "outliers": (
            f"Columns in which the run is an outlier. {OUTLIER_RULE}",
            [",".join(row.outliers) for row in rows],
        ),
        "report": ("The run's place in its participant's report.", [row.report for row in rows]),
    }
    columns = {name: values for name, (_, values) in fixed.items()}
    sidecar = {name: {"Description": text} for name, (text, _) in fixed.items()}
    for name in dict.fromkeys(name for row in rows for name in row.metrics):
        columns[name] = [row.metrics.get(name) for row in rows]
        sidecar[name] = {"Description": f"{metric_label(name)}, from the run's metrics file."}
    return columns, sidecar
