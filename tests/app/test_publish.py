import json

import pytest

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.report_files import metrics_path
from bids_eegfmri.workflows.outcome import Outcome, StepLabel, Unit
from bids_eegfmri.workflows.publish import publish


def publish_model(out, stem, kind, source, run_id):
    path = metrics_path(out, "01", None, stem, kind)
    unit = Unit(stem, "combined" if kind == "combined" else "run", path, (source,))
    outcome = Outcome(
        StepLabel(unit, "glm", "model", out),
        records=[StepRecord("glm", "canonical")],
        products={out / f"{stem}_map.nii.gz": ""},
        run_id=run_id,
    )
    publish("01", [outcome], [], [], out)
    return path


@pytest.mark.parametrize(
    ("source", "run_id", "verdict"),
    [("own", "3", "check"), ("own", "1", "good"), ("other", "3", "good")],
)
def test_a_combined_model_is_outdated_by_its_own_runs_only(tmp_path, source, run_id, verdict):
    combined = publish_model(tmp_path, "sub-01", "combined", "own", "2")
    (combined.parent / "sub-01_task-damaged_desc-qc_metrics.json").write_text("{")
    publish_model(tmp_path, "sub-01_task-rest", "eeg", source, run_id)
    assert json.loads(combined.read_text())["verdict"] == verdict
