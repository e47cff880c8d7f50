"""The bids-eegfmri command.

Only the parser is imported at the top: the libraries must find their environment prepared, and
--help should answer at once.
"""

import shlex
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from bids_eegfmri.cli.environment import prepare_environment
from bids_eegfmri.cli.logs import log, terminal_log
from bids_eegfmri.cli.parser import parse_arguments
from bids_eegfmri.common.errors import AppError

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        invocation = parse_arguments(words)
    except AppError as error:
        with terminal_log(verbose=False):
            log.error("error: %s", error)
        return error.exit_code
    prepare_environment()
    from bids_eegfmri.cli import levels
    from bids_eegfmri.workflows.outcome import explain

    with terminal_log(invocation.verbose), ExitStack() as open_logs:
        try:
            failures = levels.run(invocation, shlex.join(words), open_logs)
        except KeyboardInterrupt:
            log.error("Interrupted. The same command will go on from the last finished step.")
            return _INTERRUPTED
        except Exception as error:
            failures = [explain(error, None, Path(invocation.output_dir))]
        for failure in {failure.message: failure for failure in failures}.values():
            if failure.details:
                log.debug("%s", failure.details)
            log.error("error: %s", failure.message)
    # An unexpected failure must not hide behind an ordinary one.
    codes = [failure.exit_code for failure in failures]
    return 1 if 1 in codes else codes[0] if codes else 0
