"""Reruns, kills, parallel commands and failures lose nothing and change no number."""

import errno
import os
import signal
import time

import numpy as np
import psutil
import pytest

from bids_eegfmri.dataset import brainvision_writing
from tests.app.running import (
    EEG_ONLY,
    eeg_file,
    metrics,
    read_eeg,
    redone,
    run,
    samples_digest,
    start,
)

FIRST = (*EEG_ONLY, "--participant-label", "01")
SECOND_RUN = "sub-02_task-rest"


@pytest.fixture(scope="module")
def reference(two_people, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    assert run(two_people, out, *EEG_ONLY) == 0
    return out


def test_a_rerun_redoes_what_changed_and_no_more(own_copy, tmp_path, capsys):
    out = tmp_path / "out"

    def steps_run(*flags):
        assert run(own_copy, out, *FIRST, *flags) == 0
        return redone(capsys.readouterr().out) - {"report"}

    everything = steps_run()
    first = samples_digest(out)
    assert steps_run() == set()
    assert steps_run("--lowpass", "40") == {"cleaned EEG", "signal figures"}
    assert samples_digest(out) != first
    steps_run()
    eeg_file(out, "desc-clean_eeg.eeg").unlink()
    assert "cleaned EEG" in steps_run()
    assert samples_digest(out) == first

    before = read_eeg(eeg_file(out, "desc-clean_eeg.vhdr")).get_data()
    source = eeg_file(own_copy, "eeg.eeg")
    status = source.stat()
    (np.fromfile(source, "<i2") // 2).tofile(source)
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert steps_run() == everything
    after = read_eeg(eeg_file(out, "desc-clean_eeg.vhdr")).get_data()
    assert after.std() / before.std() == pytest.approx(0.5, abs=0.05)


def test_two_commands_at_once_give_the_numbers_of_one_core(two_people, reference, tmp_path):
    flags = (*EEG_ONLY, "--nprocs", "2", "-w", tmp_path / "work", "--participant-label")
    choices = (["01"], ["sub-02", "--plugin", "MultiProc"])
    commands = [start(two_people, tmp_path / "out", *flags, *choice) for choice in choices]
    for command in commands:
        printed = command.communicate()[0]
        assert command.returncode == 0, printed
        assert "nipype" not in printed.lower()
    assert samples_digest(tmp_path / "out") == samples_digest(reference)
    assert samples_digest(tmp_path / "out", SECOND_RUN) == samples_digest(reference, SECOND_RUN)


def test_after_kills_a_rerun_ends_with_the_same_result(two_people, reference, tmp_path):
    out = tmp_path / "out"
    for last_line in ("[1/", "[4/", "[5/"):
        with start(two_people, out, *FIRST, "--nprocs", "2", "--plugin", "MultiProc") as command:
            next(line for line in command.stdout if line.startswith(last_line))
            time.sleep(0.05)
            workers = psutil.Process(command.pid).children()
            command.send_signal(signal.SIGKILL)
            # The pipe closes when the last worker has noticed and gone.
            command.communicate(timeout=60)
        assert workers
    assert run(two_people, out, *FIRST) == 0
    assert samples_digest(out) == samples_digest(reference)
    assert not list(out.rglob(".partial-*"))


def test_one_bad_run_does_not_stop_the_other(own_copy, reference, tmp_path, capsys):
    out = tmp_path / "out"
    source = eeg_file(own_copy, "eeg.eeg")
    source.write_bytes(source.read_bytes()[:100_001])
    assert run(own_copy, out, *EEG_ONLY) == 65
    error = capsys.readouterr().err
    assert error.count("error:") == 1 and source.name in error and "Traceback" not in error
    assert metrics(out)["verdict"] == "failed"
    assert source.name in (out / "sub-01.html").read_text(encoding="utf-8")
    assert samples_digest(out, SECOND_RUN) == samples_digest(reference, SECOND_RUN)


def test_a_full_disk_is_named_and_the_rerun_finishes(two_people, reference, tmp_path, capsys):
    def no_space(path, signal):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brainvision_writing, "write_samples", no_space)
        assert run(two_people, tmp_path, *FIRST) == 74
    assert "is full" in capsys.readouterr().err
    assert run(two_people, tmp_path, *FIRST) == 0
    assert "gradient removal" not in redone(capsys.readouterr().out)
    assert samples_digest(tmp_path) == samples_digest(reference)
    assert metrics(tmp_path)["failures"] == []


def test_files_that_a_failed_rerun_leaves_are_called_old(own_copy, tmp_path):
    assert run(own_copy, tmp_path / "out", *FIRST, "--bcg-method", "none") == 0
    kept = samples_digest(tmp_path / "out")
    assert run(own_copy, tmp_path / "out", *FIRST, "--bcg-method", "loops") != 0
    assert samples_digest(tmp_path / "out") == kept
    assert any("desc-clean_eeg.vhdr" in text for text in metrics(tmp_path / "out")["warnings"])


def test_a_dry_run_tells_and_writes_nothing(two_people, tmp_path, capsys):
    assert run(two_people, tmp_path / "out", "--dry-run") == 0
    printed = capsys.readouterr().out
    for fact in ("R128", "ecg channels (1): ECG", "TR 1.0000 s", "BOLD: none", "pulse removal"):
        assert fact in printed
    assert not (tmp_path / "out").exists()


def test_steps_that_the_data_do_not_allow_select_nothing(two_people, tmp_path):
    assert run(two_people, tmp_path, "--steps", "motion", "--skip-bids-validation") == 18


def test_the_work_folder_may_not_lie_in_the_input(two_people, tmp_path):
    assert run(two_people, tmp_path, *EEG_ONLY, "-w", two_people / "work") == 73
    assert not (two_people / "work").exists()
