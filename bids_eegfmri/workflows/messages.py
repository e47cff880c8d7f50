"""Notices on their way into the log."""

import logging
from collections.abc import Iterable

from bids_eegfmri.common.records import Notice

log = logging.getLogger(__name__)

_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "severe": logging.WARNING}


def log_notices(notices: Iterable[Notice], prefix: str = "") -> None:
    for notice in notices:
        word = "note" if notice.level == "info" else "warning"
        log.log(_LOG_LEVELS[notice.level], "  %s: %s%s", word, prefix, notice.text)
