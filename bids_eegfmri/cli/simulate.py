"""The bids-eegfmri-simulate command."""

import argparse
import difflib
import sys
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NoReturn, get_args, get_origin

from bids_eegfmri import __version__
from bids_eegfmri.common.errors import AppError, UsageError
from bids_eegfmri.simulate import PRESETS, Epi, Scenario, preset_scenarios, write_dataset

_SCAN_FIELDS = {field.name: field.type for field in fields(Epi)}
_OWN_FLAG = ("seed", "duration_s", "epi")
SETTABLE = {f.name: f.type for f in fields(Scenario) if f.name not in _OWN_FLAG} | _SCAN_FIELDS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message[0].upper() + message[1:], f"See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bids-eegfmri-simulate",
        description="Write a simulated EEG-fMRI study in BIDS, its truth in derivatives/truth.",
        epilog="presets:\n" + "\n".join(f"  {name:12}{p.summary}" for name, p in PRESETS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("output_dir", type=Path, help="A new or empty folder, or an earlier simulation to replace.")
    add("--preset", choices=PRESETS, default="small", help="The study (default: small).")
    add("--subjects", type=int, metavar="N", help="How many people (default: the preset's).")
    add("--duration", type=float, metavar="SECONDS", help="Length of each EEG recording.")
    add("--seed", type=int, default=0, help="The same seed gives the same study (default: 0).")
    add(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help=f"Change a field for everyone; may be repeated. Fields: {', '.join(SETTABLE)}.",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def _convert(kind: Any, text: str) -> Any:
    if kind is bool:
        return {"true": True, "false": False}[text.lower()]
    if kind is int:
        return int(text)
    if kind is float or float in get_args(kind):
        return float(text)
    return tuple(filter(None, text.split(","))) if get_origin(kind) is tuple else text


def _changes(assignments: Sequence[str]) -> dict[str, Any]:
    changes = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.replace("-", "_")
        if not equals:
            raise UsageError(f"--set {assignment} gives no value", "Write --set FIELD=VALUE.")
        if name not in SETTABLE:
            close = difflib.get_close_matches(name, SETTABLE, n=1)
            remedy = f"Did you mean {close[0]}?" if close else "See --help for the fields."
            raise UsageError(f"--set knows no field {name!r}", remedy)
        kind = SETTABLE[name]
        try:
            changes[name] = _convert(kind, text)
        except (KeyError, ValueError):
            wanted = (
                "true or false" if kind is bool else "a whole number" if kind is int else "a number"
            )
            raise UsageError(f"{name} cannot be {text!r}", f"Give {wanted}.") from None
    return changes


def _scenarios(arguments: argparse.Namespace) -> list[Scenario]:
    changes = _changes(arguments.set)
    scan = {name: changes.pop(name) for name in _SCAN_FIELDS if name in changes}
    if arguments.duration is not None:
        changes["duration_s"] = arguments.duration
    # All at once: a short duration may be valid only together with a short scan.
    return [
        replace(scenario, epi=replace(scenario.epi, **scan), **changes)
        for scenario in preset_scenarios(
            arguments.preset, subjects=arguments.subjects, seed=arguments.seed
        )
    ]


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
        write_dataset(
            arguments.output_dir,
            _scenarios(arguments),
            lambda subject: print(f"Simulating {subject}", file=sys.stderr),
        )
    except AppError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        print("Interrupted. Run the command again to replace what was written.", file=sys.stderr)
        return 130
    print(f"Wrote {arguments.output_dir}", file=sys.stderr)
    return 0
