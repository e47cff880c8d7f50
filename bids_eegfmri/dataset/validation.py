"""The BIDS validator, run offline on the selected participants only."""

import importlib.util
import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import InvalidBidsError, MissingInputError
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset.files import reading, require_file
from bids_eegfmri.dataset.index import listing, select_subjects
from bids_eegfmri.dataset.writing import output_error

_SKIP = "--skip-bids-validation"
# Raised by leaving the other participants out.
_OF_THE_WHOLE = ("PARTICIPANT_ID_MISMATCH", "PHENOTYPE_SUBJECTS_MISSING")


def validate(bids_dir: Path, subjects: Sequence[str]) -> list[Notice]:
    """Raise InvalidBidsError for errors in the root's files or these participants' (none: all).

    Files that have not been fetched are left to the runs that need them.
    """
    root = Path(bids_dir).resolve()
    chosen = select_subjects(root, subjects)
    try:
        with tempfile.TemporaryDirectory(prefix="bids-eegfmri-") as scratch:
            view = Path(scratch) / "dataset"
            absent = _mirror(root, view, {f"sub-{label}" for label in chosen})
            issues, messages = run_validator(view)
    except OSError as error:
        raise output_error(error, Path(tempfile.gettempdir())) from error
    errors: dict[str, list[dict[str, Any]]] = {}
    for issue in issues:
        place = issue.get("location", "")
        about_others = issue["code"] in _OF_THE_WHOLE or (
            issue["code"] == "SIDECAR_WITHOUT_DATAFILE" and not place.startswith("/sub-")
        )
        if issue["severity"] == "error" and place not in absent and not (subjects and about_others):
            errors.setdefault(issue["code"], []).append(issue)
    if errors:
        lines = [_describe(code, found, messages.get(code, "")) for code, found in errors.items()]
        raise InvalidBidsError(
            "The dataset is not valid BIDS:\n" + "\n".join(lines),
            f"\nCorrect these errors, or go on in spite of them with {_SKIP}.",
            root,
        )
    return [Notice("info", f"The BIDS validator found no errors for {listing(chosen)}.")]


def _describe(code: str, issues: list[dict[str, Any]], message: str) -> str:
    places = dict.fromkeys(
        " ".join(filter(None, (issue.get("location", "").lstrip("/"), issue.get("subCode"))))
        for issue in issues
    )
    detail = " ".join(f"{message} {issues[0].get('issueMessage', '')}".split())
    return f"  {code} in {listing(filter(None, places), 3)}: {detail[:300]}"


def _mirror(root: Path, view: Path, subjects: set[str]) -> set[str]:
    """Link the files to be checked into ``view``. Returns those whose content is not there."""
    absent = set()
    for folder, folders, files in os.walk(root, followlinks=True):
        here = Path(folder)
        if here == root:
            folders[:] = [name for name in folders if name in subjects or name == "stimuli"]
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and not here.resolve().is_relative_to((here / name).resolve())
        ]
        target = view / here.relative_to(root)
        target.mkdir()
        for name in files:
            if name.startswith(".") and name != ".bidsignore":
                continue
            try:
                require_file(here / name, may_be_empty=True)
            except MissingInputError:
                (target / name).touch()
                absent.add(f"/{(target / name).relative_to(view).as_posix()}")
            else:
                (target / name).symlink_to(here / name)
    return absent


def run_validator(folder: Path) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """The validator's errors for a dataset, and the message of each code."""
    from deno import find_deno_bin

    package = importlib.util.find_spec("bids_validator_deno")
    assert package and package.origin
    # The package's own launcher would also allow the network.
    command = [
        os.fsdecode(find_deno_bin()),
        *("run", "--no-prompt", "--no-config", "--allow-read", "--allow-env", "--allow-write"),
        str(Path(package.origin).with_name("bids-validator.js")),
        *(str(folder), "--format", "json", "--ignoreWarnings"),
    ]
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
    with reading(Path(command[0])):
        done = subprocess.run(command, capture_output=True, env=environment, check=False)
    try:
        report = json.loads(done.stdout[done.stdout.find(b'{"issues"') :])["issues"]
    except (ValueError, KeyError) as error:
        said = " ".join(done.stderr.decode(errors="replace").split())[:300]
        raise InvalidBidsError(
            f"The BIDS validator gave no verdict ({said})", f"Go on without it with {_SKIP}."
        ) from error
    return report["issues"], report.get("codeMessages", {})
