"""python -m benchmarks: run the benchmarks, print their tables and keep the results."""

import argparse
import importlib
import json
import os
import platform
import re
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from benchmarks import eeg, speed
from benchmarks.eeg_cases import CASES
from benchmarks.peers import BENCH_DIR, ROOT
from benchmarks.table import Section, merged

DOCS = ROOT / "docs" / "benchmarks.md"
_START, _END = "<!-- Written by make bench from here -->", "<!-- to here -->"

Part = Callable[[bool], list[Section]]


def main() -> int:
    parts = _parts()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        metavar="NAME",
        choices=["eeg", "speed", *parts],
        help=f"run only these, or with no name only print: eeg, speed, {', '.join(parts)}",
    )
    parser.add_argument("--long", action="store_true", help="also the recording of 100 minutes")
    parser.add_argument("--quick", action="store_true", help="short recordings, to try the code")
    parser.add_argument("--write-docs", action="store_true", help="rewrite docs/benchmarks.md")
    arguments = parser.parse_args()
    if arguments.quick and arguments.write_docs:
        parser.error("the figures of --quick are not for the documentation")
    results = BENCH_DIR / ("results-quick" if arguments.quick else "results")
    results.mkdir(parents=True, exist_ok=True)

    only = parts if arguments.only is None else arguments.only
    chosen = [name for name in parts if name in only or name.split("-")[0] in only]
    if not arguments.long and "speed-long" not in (arguments.only or ()):
        chosen = [name for name in chosen if name != "speed-long"]
    run = partial(_run_part, results=results, quick=arguments.quick)
    # The EEG cases time nothing, so they share the cores. The slow ones, listed last, go first.
    together = [name for name in chosen if name.startswith("eeg-")]
    with ProcessPoolExecutor(_cores(), initializer=threadpool_limits, initargs=(1,)) as pool:
        succeeded = list(pool.map(run, reversed(together)))
    succeeded += [run(name) for name in chosen if name not in together]

    shown = chosen if chosen and not arguments.write_docs else list(parts)
    text = _report(shown, results)
    print(text)
    if arguments.write_docs:
        before, rest = DOCS.read_text().split(_START)
        DOCS.write_text(f"{before}{_START}\n\n{text}\n\n{_END}{rest.split(_END)[1]}")
    return 0 if all(succeeded) else 1


def _parts() -> dict[str, Part]:
    parts: dict[str, Part] = {f"eeg-{name}": partial(eeg.run_case, name) for name in CASES}
    parts |= {f"speed-{name}": partial(speed.run_size, name) for name in speed.SIZES}
    for path in sorted(Path(__file__).parent.glob("*.py")):
        if re.search(r"^def run\(quick", path.read_text(), re.MULTILINE):
            parts[path.stem] = partial(_run_module, path.stem)
    return parts


def _run_module(name: str, quick: bool) -> list[Section]:
    return importlib.import_module(f"benchmarks.{name}").run(quick)


def _run_part(name: str, results: Path, quick: bool) -> bool:
    """A part that fails loses its earlier result, and does not stop the others."""
    stored, start = results / f"{name}.json", time.perf_counter()
    stored.unlink(missing_ok=True)
    try:
        sections = [section.to_json() for section in _parts()[name](quick)]
    except Exception:
        print(f"{name} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        return False
    stored.write_text(json.dumps({"machine": _machine(), "sections": sections}, indent=1))
    print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return True


def _report(names: list[str], results: Path) -> str:
    paths = [results / f"{name}.json" for name in names]
    stored = [json.loads(path.read_text()) for path in paths if path.exists()]
    sections = merged(Section.from_json(section) for part in stored for section in part["sections"])
    verdicts = [row.verdict for section in sections for row in section.rows]
    machines = "; ".join(dict.fromkeys(part["machine"] for part in stored))
    summary = (
        f"Measured on {machines or 'nothing yet'}. "
        f"Targets met: {verdicts.count('met')}; missed: {verdicts.count('missed')}."
    )
    if missing := [path.stem for path in paths if not path.exists()]:
        summary += f" Failed or not run: {', '.join(missing)}."
    return "\n\n".join([summary, *(section.markdown() for section in sections)])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    return (
        f"{_cores()} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


if __name__ == "__main__":
    sys.exit(main())
