"""Environments of the peers, and the time and memory that a command takes."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil
from filelock import FileLock

ROOT = Path(__file__).resolve().parents[1]
BENCH_DIR = ROOT / ".bench"
_SAMPLING_INTERVAL_S = 0.05
_SAMPLES_PER_LISTING = 6


class CommandFailed(RuntimeError):
    """A measured command exited with an error; the message ends with its last output."""


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    peak_gb: float  # resident memory, summed over the command's processes; 1 GB is 1e9 bytes
    output: str


def real_data() -> Path | None:
    """The folder of real recordings, if BIDS_EEGFMRI_TEST_DATA names one."""
    folder = os.environ.get("BIDS_EEGFMRI_TEST_DATA")
    return Path(folder).resolve() if folder and Path(folder).is_dir() else None


def our_command(name: str = "bids-eegfmri") -> str:
    """The installed command that belongs to this interpreter."""
    return str(Path(sys.executable).with_name(name))


def peer_python(name: str, requirements: Sequence[str]) -> Path:
    """The interpreter of an environment that holds `requirements`, made on first use."""
    folder = BENCH_DIR / "envs" / name
    python, stamp = folder / "bin" / "python", folder / "requirements.txt"
    wanted = "\n".join(requirements) + "\n"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.parent / f"{name}.lock"):
        if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
            print(f"Installing {', '.join(requirements)} into {folder}", file=sys.stderr)
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
            stamp.write_text(wanted)
    return python


def measure(command: Sequence[str | Path], *, env: Mapping[str, str] | None = None) -> Usage:
    """Run a command to its end, with `env` added to the environment."""
    peaks = [0]
    finished = threading.Event()

    def watch(pid: int) -> None:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(pid)
            while not finished.is_set():
                # Listing the children is slow enough to take time from the command.
                tree = [root, *root.children(recursive=True)]
                for _ in range(_SAMPLES_PER_LISTING):
                    finished.wait(_SAMPLING_INTERVAL_S)
                    peaks.append(_resident_bytes(tree))

    with tempfile.TemporaryFile("w+", errors="replace") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=log, stderr=subprocess.STDOUT, env={**os.environ, **(env or {})}
        )
        watcher = threading.Thread(target=watch, args=(process.pid,), daemon=True)
        watcher.start()
        _, status, used = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        finished.set()
        watcher.join()
        log.seek(0)
        output = log.read()
    if process.returncode:
        words = " ".join(map(str, command))
        raise CommandFailed(f"{words} exited with {process.returncode}:\n{output[-3000:]}")
    return Usage(wall_s, used.ru_utime + used.ru_stime, max(peaks) / 1e9, output)


def _resident_bytes(tree: list[psutil.Process]) -> int:
    """The process tree's memory now, or one process's high-water mark where that is larger.

    The mark catches peaks between samples. `ru_maxrss` would not do: a child inherits it from
    the benchmark's own process.
    """
    total = highest = 0
    for process in tree:
        with contextlib.suppress(psutil.Error, OSError):
            total += process.memory_info().rss
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                if line.startswith("VmHWM:"):
                    highest = max(highest, int(line.split()[1]) * 1024)
    return max(total, highest)
