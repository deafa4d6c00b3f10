"""The service's log: a line of JSON for each event, on standard error."""

import json
import logging
from datetime import UTC, datetime

from rbfdask._runtime.dask.clients import hand_over_logging
from rbfdask._service.access.tokens import TOKEN_PATTERN

_USUAL = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _JsonLines(logging.Formatter):
    def __init__(self, secret: str) -> None:
        super().__init__()
        self._secret = secret

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": record.getMessage(),
            **{
                key: value
                for key, value in vars(record).items()
                if key not in _USUAL and value is not None
            },
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        # A user may have put the token where an error quotes it.
        return json.dumps({key: self._hidden(value) for key, value in line.items()}, default=str)

    def _hidden(self, value: object) -> object:
        if not isinstance(value, str):
            return value
        return TOKEN_PATTERN.sub("[token]", value.replace(self._secret, "[token]"))


def log_as_json(secret: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(secret))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    hand_over_logging()
    logging.captureWarnings(True)
    logging.getLogger("rbfdask").setLevel(logging.INFO)
