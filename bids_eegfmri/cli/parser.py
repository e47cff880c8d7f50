"""Arguments to frozen settings."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from bids_eegfmri import __version__
from bids_eegfmri.common.errors import UnknownLevelError, UsageError
from bids_eegfmri.settings.catalogue import (
    Option,
    Settings,
    all_options,
    build_settings,
    did_you_mean,
)
from bids_eegfmri.settings.toml_file import read_settings

DESCRIPTION = (
    "Clean EEG recorded during fMRI, correct the fMRI for motion, locate the electrodes and map "
    "the BOLD response to spikes. Research software, not a medical device."
)
LEVELS = {
    "participant": "participant",
    "subject": "participant",
    "group": "group",
    "dataset": "group",
}
POSITIONAL_HELP = {
    "bids_dir": "Root of the raw BIDS dataset.",
    "output_dir": "Root of the derivative dataset to write.",
    "analysis_level": "participant processes runs; group summarises their outputs.",
}
COMMAND_HELP = {
    "--config": "TOML file with any setting; flags win over it.",
    "--dry-run": "Print the runs, pairings, markers and channel roles found, and what would run.",
    "--verbose": "Also show each decision and the libraries' messages.",
}
# Spellings that other BIDS Apps use.
_ALIASES = {
    "participant_label": ("--subject-label",),
    "skip_bids_validation": ("--skip-bids-validator",),
    "nprocs": ("--n-cpus", "--nthreads"),
    "mem": ("--mem-mb",),
}


@dataclass(frozen=True)
class Invocation:
    bids_dir: Path
    output_dir: Path
    level: str
    settings: Settings
    dry_run: bool
    verbose: bool


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message[0].upper() + message[1:], f"See {self.prog} --help.")


def _default_text(option: Option) -> str:
    """The default as one would type it; empty where there is none to speak of."""
    if option.default is None or option.default is False or option.default == ():
        return ""
    values = option.default if option.many else (option.default,)
    return " ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in values)


def metavar(option: Option) -> str:
    return (
        "{" + ",".join(option.choices) + "}" if option.choices else option.info.metavar or "VALUE"
    )


def help_text(option: Option) -> str:
    takes_none = " Takes none." if option.optional and option.default is not None else ""
    default = f" Default: {_default_text(option)}." if _default_text(option) else ""
    return option.info.help + takes_none + default


def _add_option(group: Any, option: Option) -> None:
    keywords: dict[str, Any] = {"dest": option.name, "default": argparse.SUPPRESS}
    if option.kind is bool:
        keywords["action"] = "store_true"
    elif option.many:
        keywords.update(action="extend", nargs="+", metavar=metavar(option))
    else:
        keywords["metavar"] = metavar(option)
    flags = [option.info.short, option.flag] if option.info.short else [option.flag]
    group.add_argument(*flags, help=help_text(option).replace("%", "%%"), **keywords)
    for alias in _ALIASES.get(option.name, ()):
        group.add_argument(alias, help=argparse.SUPPRESS, **keywords)
    if option.kind is bool:
        # Lets a flag overrule a settings file.
        keywords["action"] = "store_false"
        group.add_argument("--no-" + option.flag[2:], help=argparse.SUPPRESS, **keywords)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bids-eegfmri",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=DESCRIPTION,
        allow_abbrev=False,
    )
    for name, text in POSITIONAL_HELP.items():
        parser.add_argument(name, metavar=name.upper(), help=text)
    parser.add_argument("--version", action="version", version=f"bids-eegfmri {__version__}")
    parser.add_argument("--config", type=Path, metavar="FILE", help=COMMAND_HELP["--config"])
    parser.add_argument("--dry-run", action="store_true", help=COMMAND_HELP["--dry-run"])
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help=COMMAND_HELP["--verbose"]
    )
    groups: dict[str, Any] = {}
    for option in all_options():
        if option.heading not in groups:
            groups[option.heading] = parser.add_argument_group(option.heading)
        _add_option(groups[option.heading], option)
    return parser


def _with_hyphens(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if word.startswith("--") else word


def parse_arguments(argv: Sequence[str]) -> Invocation:
    parser = build_parser()
    namespace, unknown = parser.parse_known_args([_with_hyphens(word) for word in argv])
    if unknown:
        flags = [option.flag for option in all_options()] + list(COMMAND_HELP)
        raise UsageError(
            f"Unknown argument {unknown[0]}",
            did_you_mean(unknown[0], flags) + "See bids-eegfmri --help.",
        )
    if namespace.analysis_level not in LEVELS:
        raise UnknownLevelError(
            f"There is no analysis level {namespace.analysis_level!r}", "Give participant or group."
        )
    values = read_settings(namespace.config) if namespace.config else {}
    values |= {o.name: getattr(namespace, o.name) for o in all_options() if o.name in namespace}
    template = values.get("electrode_template")
    if template and Path(template).is_file():
        values["electrode_template"] = str(Path(template).absolute())
    return Invocation(
        bids_dir=Path(namespace.bids_dir).expanduser().resolve(),
        output_dir=Path(namespace.output_dir).expanduser().resolve(),
        level=LEVELS[namespace.analysis_level],
        settings=build_settings(values),
        dry_run=namespace.dry_run,
        verbose=namespace.verbose > 0,
    )
