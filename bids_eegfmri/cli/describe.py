"""The Boutiques descriptor and the options page, both from the option definitions.

Run as ``python -m bids_eegfmri.cli.describe {boutiques,options}``.
"""

import json
import sys
from itertools import groupby
from pathlib import Path
from typing import Any

from bids_eegfmri import __version__
from bids_eegfmri.cli import parser
from bids_eegfmri.common import errors
from bids_eegfmri.settings.catalogue import Option, all_options

# Ids that the BIDS execution specification reserves.
_RESERVED_IDS = {"participant_label": "SubjectLabel", "session_label": "SessionLabel"}
EXIT_CODES = {
    errors.AppError.exit_code: "Unexpected failure",
    errors.InvalidBidsError.exit_code: "Invalid BIDS dataset",
    errors.UnknownLevelError.exit_code: "Unknown analysis level",
    errors.NothingSelectedError.exit_code: "Nothing selected",
    errors.UsageError.exit_code: "Wrong usage",
    errors.BadDataError.exit_code: "Bad data",
    errors.MissingInputError.exit_code: "Missing input",
    errors.CannotCreateError.exit_code: "Cannot create output",
    errors.InputOutputError.exit_code: "Input/output error",
}


def _input(identifier: str, kind: str, description: str, flag: str = "") -> dict[str, Any]:
    entry: dict[str, Any] = {
        "id": identifier,
        "name": identifier,
        "description": description,
        "type": kind,
        "value-key": f"[{identifier}]",
        "optional": bool(flag),
    }
    return entry | {"command-line-flag": flag} if flag else entry


def _option_input(option: Option) -> dict[str, Any]:
    takes_none = option.optional and option.default is not None
    kind = {bool: "Flag", int: "Number", float: "Number", Path: "File"}.get(option.kind, "String")
    if takes_none or option.name == "work_dir":
        kind = "String"
    identifier = _RESERVED_IDS.get(option.name, option.name.title().replace("_", ""))
    entry = _input(identifier, kind, parser.help_text(option), option.flag)
    extras = {
        "list": option.many,
        "value-choices": list(option.choices),
        "integer": option.kind is int,
    }
    entry |= {key: value for key, value in extras.items() if value}
    limits = {"minimum": option.info.minimum, "maximum": option.info.maximum}
    return entry | {key: v for key, v in limits.items() if v is not None and kind == "Number"}


def boutiques_descriptor() -> dict[str, Any]:
    level = _input("AnalysisLevel", "String", parser.POSITIONAL_HELP["analysis_level"])
    inputs = [
        _input("InputDataset", "File", parser.POSITIONAL_HELP["bids_dir"])
        | {"list": True, "max-list-entries": 1},
        _input("OutputLocation", "String", parser.POSITIONAL_HELP["output_dir"]),
        level | {"value-choices": list(parser.LEVELS)},
        _input("Help", "Flag", "Show the options and exit.", "--help"),
        _input("ToolVersion", "Flag", "Show the version and exit.", "--version"),
        _input("Config", "File", parser.COMMAND_HELP["--config"], "--config"),
        _input("DryRun", "Flag", parser.COMMAND_HELP["--dry-run"], "--dry-run"),
        _input("Verbose", "Flag", parser.COMMAND_HELP["--verbose"], "--verbose"),
        *map(_option_input, all_options()),
    ]
    return {
        "name": "bids-eegfmri",
        "description": parser.DESCRIPTION,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["bids-eegfmri", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "Results", "name": "Derivative dataset", "path-template": "[OutputLocation]"}
        ],
        "error-codes": [{"code": code, "description": text} for code, text in EXIT_CODES.items()],
        "tags": {"domain": ["eeg", "fmri"], "application-type": "bids"},
    }


def options_page() -> str:
    lines = [
        "# Options",
        "",
        "<!-- Written by `make generated` from bids_eegfmri/settings/. -->",
        "",
        "Each flag below is also a key of a `--config` file and, for the EEG steps, a keyword of",
        '`clean`, with underscores: `--bcg-method obs` is `bcg_method = "obs"`.',
    ]
    for heading, options in groupby(all_options(), lambda option: option.heading):
        lines += ["", f"## {heading}", "", "| Flag | Meaning |", "|---|---|"]
        for option in options:
            value = (
                "" if option.kind is bool else f" {parser.metavar(option)}{' ...' * option.many}"
            )
            short = f"{option.info.short}, " if option.info.short else ""
            cells = (f"`{short}{option.flag}{value}`", parser.help_text(option))
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    wants_descriptor = sys.argv[1:] == ["boutiques"]
    sys.stdout.write(
        json.dumps(boutiques_descriptor(), indent=2) + "\n" if wants_descriptor else options_page()
    )
