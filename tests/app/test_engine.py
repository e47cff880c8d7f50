import os

import numpy as np
import pytest

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.settings.execution import ExecutionSettings
from bids_eegfmri.workflows import store
from bids_eegfmri.workflows.engine import choose_plugin, run_graphs
from bids_eegfmri.workflows.graph import StepGraph, safe_name
from bids_eegfmri.workflows.interface import VALUE_FILE
from bids_eegfmri.workflows.outcome import StepLabel, Unit
from tests.app import toy_steps


def run_toy(folder, run_id, plugin="Linear"):
    """Two readers, a sum that needs both, and a sum that makes do with either."""
    graph = StepGraph("01", folder / "work", run_id)

    def add(name, function, **arguments):
        label = StepLabel(Unit("toy", "run", folder / "m.json", ()), "eeg", name, folder / name)
        return graph.add(label, function, arguments, mem_gb=0.1)

    readers = [add(name, toy_steps.read, path=folder / name) for name in "ab"]
    add("both", toy_steps.add, parts=[step.use("values") for step in readers])
    either = add("any", toy_steps.add, parts=[s.use("values", optional=True) for s in readers])
    graph.discard_invalid()
    settings = ExecutionSettings(plugin=plugin, nprocs=1)
    outcomes = run_graphs([graph], settings, folder / "work", folder / "logs")
    total = (
        store.load(either.folder / VALUE_FILE).values[0]
        if outcomes[either.name].succeeded
        else None
    )
    return {outcome.label.name: outcome for outcome in outcomes.values()}, total


def write(folder, a, b):
    (folder / "a").write_text(a)
    (folder / "b").write_text(b)


def test_only_what_changed_is_redone(tmp_path):
    write(tmp_path, "1", "2")
    assert run_toy(tmp_path, "first")[1] == 3
    (tmp_path / "b").write_text("5")
    outcomes, total = run_toy(tmp_path, "second")
    assert total == 6
    assert {name for name, o in outcomes.items() if o.run_id == "first"} == {"a"}


def test_a_failure_skips_only_what_needs_it_and_is_never_cached(tmp_path):
    write(tmp_path, "1", "bad")
    run_toy(tmp_path, "first")
    outcomes, total = run_toy(tmp_path, "second")
    assert outcomes["b"].run_id == "second"
    assert outcomes["b"].failure.exit_code == 65
    assert outcomes["b"].failure.message == f"{tmp_path / 'b'}: It is bad. Mend it."
    assert outcomes["both"].skipped
    assert total == 1
    assert "toy: b" in outcomes["any"].records[0].notices[0].text


def test_a_killed_worker_fails_its_step_and_the_rest_goes_on(tmp_path):
    write(tmp_path, "killed", "2")
    outcomes, _ = run_toy(tmp_path, "first", plugin="MultiProc")
    assert "lack of memory" in outcomes["a"].failure.message
    assert outcomes["b"].succeeded
    assert outcomes["both"].skipped


@pytest.mark.parametrize("size", [10, 2**21])
def test_a_change_that_keeps_size_and_date_changes_the_key(tmp_path, size):
    path = tmp_path / "data"
    path.write_bytes(bytes(size))
    key, before = store.cache_key({"files": (path,)}), path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(b"x" * size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert store.cache_key({"files": (path,)}) != key


def test_stored_arrays_come_back_and_stay_unchanged(tmp_path):
    value = {"f": np.asfortranarray(np.arange(6.0).reshape(2, 3)), "none": np.empty(0), "text": "a"}
    store.save(tmp_path / "v.pickle", value)
    store.load(tmp_path / "v.pickle")["f"][:] = 0
    np.testing.assert_equal(store.load(tmp_path / "v.pickle"), value)


def test_labels_reach_job_scripts_as_plain_names():
    names = [safe_name(text) for text in ("a+b", "a;b", "a $(b)'", "a_b", "é" * 300)]
    assert len(set(names)) == len(names)
    assert all(name.isascii() and name.replace("_", "a").isalnum() for name in names)


def test_a_work_folder_that_job_scripts_would_break_on_is_refused(tmp_path):
    with pytest.raises(UsageError, match="without quoting"):
        choose_plugin(ExecutionSettings(plugin="slurm"), tmp_path / "my work")
