import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.app.running import EEG_ONLY, eeg_file, metrics, run

STORED = Path(__file__).parents[1] / "data" / "format-1"


@pytest.fixture(scope="module")
def processed(two_people, tmp_path_factory):
    out = tmp_path_factory.mktemp("processed")
    assert run(two_people, out, *EEG_ONLY) == 0
    shutil.rmtree(out / ".work")
    return out


def group_table(bids, out):
    assert run(bids, out, level="group") == 0
    return pd.read_csv(out / "group_qc.tsv", sep="\t").set_index("participant_id")


def test_outliers_failed_and_missing_runs_are_listed(two_people, processed, tmp_path):
    out = shutil.copytree(processed, tmp_path / "out")
    shutil.rmtree(out / "sub-02")
    for number, residual_uv in enumerate([2.1, 1.8, 2.3, 0.1, 40.0], start=3):
        name, document = f"sub-0{number}_task-rest", metrics(processed)
        document["name"] = name
        document["steps"]["gradient"]["metrics"]["residual_uv"] = residual_uv
        path = eeg_file(out, "desc-qc_metrics.json", name)
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(document))
    eeg_file(out, "desc-qc_metrics.json", "sub-03_task-rest").write_text("{")

    rows = group_table(two_people, out)
    assert (rows.verdict["sub-02"], rows.verdict["sub-03"]) == ("missing", "failed")
    assert rows.outliers.dropna().to_dict() == {"sub-07": "gradient_residual_uv"}
    assert rows.gradient_residual_uv["sub-07"] == 40
    page = (out / "group.html").read_text(encoding="utf-8")
    assert 'href="sub-07.html#sub-07_task-rest"' in page
    assert 'id="sub-01_task-rest"' in (out / "sub-01.html").read_text(encoding="utf-8")


def test_the_group_report_has_the_pulse_analysis_and_says_why_no_model(two_people, processed):
    assert list(group_table(two_people, processed).index) == ["sub-01", "sub-02"]
    steps = json.loads((processed / "group_metrics.json").read_text(encoding="utf-8"))["steps"]
    assert steps["group_bcg"]["figures"]
    assert steps["second_level"]["method"] == "none" and steps["second_level"]["notices"]
    page = (processed / "group.html").read_text(encoding="utf-8")
    assert len(re.findall("data:image/png", page)) == len(steps["group_bcg"]["figures"])


def test_the_group_level_needs_participant_outputs(two_people, tmp_path, capsys):
    assert run(two_people, tmp_path / "out", level="group") == 18
    assert "participant level" in capsys.readouterr().err


def test_derivatives_of_format_1_still_open(two_people, tmp_path):
    out = shutil.copytree(STORED / "derivatives", tmp_path / "out")
    stored = metrics(out)["steps"]["heartbeats"]["metrics"]["n_beats"]
    assert group_table(two_people, out).heartbeats_n_beats["sub-01"] == stored
