"""The log on standard error, as text or as JSON lines."""

import json
import logging
import sys
from datetime import UTC, datetime

from thetamle.daemon.monitoring import notices
from thetamle.daemon.parsing.text import plain

_log = logging.getLogger(__name__)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{self.formatTime(record)} {record.levelname} {plain(record.message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        keys = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            "reason": getattr(record, "reason", None),
            "topic": getattr(record, "topic", None),
            "traceback": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return json.dumps({key: value for key, value in keys.items() if value is not None})


class _CurrentStderr:
    """Looks up `sys.stderr` at each write, since a progress bar replaces it for a while."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()


_handler = logging.StreamHandler(_CurrentStderr())


def start(form: str = "text") -> None:
    _handler.setFormatter(_Json() if form == "json" else _Text())
    logging.basicConfig(handlers=[_handler])
    logging.getLogger("thetamle").setLevel(logging.INFO)
    notices.gather()  # for the console, which is made later
    logging.captureWarnings(form == "json")


def report_error(error: Exception | str) -> None:
    """Write the last line of a command that fails."""
    if isinstance(_handler.formatter, _Json):
        _log.error("%s", error)
    else:
        print(f"error: {plain(str(error))}", file=sys.stderr)
