"""What runs, where, and with which resources. None of this changes a step's result."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.settings.option import option

_GB_PER_UNIT = {"K": 2**-20, "": 2**-10, "M": 2**-10, "G": 1, "T": 2**10}


@dataclass(frozen=True)
class ExecutionSettings:
    """Running"""

    steps: tuple[Literal["eeg", "motion", "electrodes", "glm"], ...] = option(
        ("eeg", "motion", "electrodes", "glm"),
        "Steps to run where the data allow; the others do without the results of one left out.",
    )
    work_dir: Path | None = option(
        None,
        "Folder of intermediate results, which a rerun reuses; OUTPUT_DIR/.work if not given.",
        metavar="DIR",
        short="-w",
    )
    nprocs: int | None = option(
        None, "Most cores to use; all available if not given.", metavar="N", minimum=1
    )
    mem: str | None = option(
        None, "Memory for steps that run at once, in MB or with a unit, as in 8G.", metavar="SIZE"
    )
    plugin: str | None = option(None, "A Nipype execution plugin, such as SLURM.", metavar="NAME")
    plugin_args: str | None = option(
        None,
        'The plugin\'s arguments as a JSON object, such as {"sbatch_args": "-p short"}.',
        metavar="JSON",
    )

    def __post_init__(self) -> None:
        self.memory_gb()
        self.plugin_arguments()

    def cores(self) -> int:
        if self.nprocs:
            return self.nprocs
        # The affinity is what a scheduler or container has granted.
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    def memory_gb(self) -> float | None:
        if self.mem is None:
            return None
        size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)I?B?", self.mem.strip().upper())
        if not size:
            raise UsageError(f"--mem {self.mem} is not a size", "Give one such as 8000 or 8G.")
        gigabytes = float(size[1]) * _GB_PER_UNIT[size[2]]
        if gigabytes < 0.25:
            raise UsageError(
                f"--mem {self.mem} is less than any step needs",
                "A bare number counts megabytes; give a size such as 8000 or 8G.",
            )
        return gigabytes

    def plugin_arguments(self) -> dict[str, Any]:
        if self.plugin_args is None:
            return {}
        try:
            arguments = json.loads(self.plugin_args)
        except ValueError:
            arguments = None
        if not isinstance(arguments, dict):
            raise UsageError(
                f"--plugin-args {self.plugin_args} is not a JSON object",
                'Write it as \'{"sbatch_args": "-p short"}\'.',
            )
        return arguments
