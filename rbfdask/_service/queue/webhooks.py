"""Telling a URL of a job's end. What is due is in the database, and so outlasts a restart."""

import asyncio
import hashlib
import hmac
import json
import logging
import sqlite3
import ssl
import time

import httpx

from rbfdask._base.errors import InputError
from rbfdask._service.access.confinement import is_plain_url
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import UNFINISHED, Queue
from rbfdask._service.refusals import ForbiddenError

# The waits between tries, in seconds.
DELAYS = (2, 8, 32, 128, 512)
_ANSWER_SECONDS, _AT_ONCE = 10, 32
_TOLD = {"id", "state", "sender", "schedule", "error", "warnings", "outputs", "finished_at"}

log = logging.getLogger("rbfdask.webhooks")


class Webhooks:
    def __init__(
        self, database: Database, queue: Queue, prefixes: tuple[str, ...], secret: str
    ) -> None:
        self._database, self._queue, self._secret = database, queue, secret.encode()
        self._prefixes = tuple(prefix.rstrip("/") + "/" for prefix in prefixes)
        for prefix in self._prefixes:
            if not _is_web_url(prefix) or "?" in prefix:
                raise InputError(
                    f"An allowed webhook must be like https://host/folder, not {prefix!r}."
                )

    def check(self, url: str) -> None:
        if not (_is_web_url(url) and f"{url.partition('?')[0]}/".startswith(self._prefixes)):
            allowed = ", ".join(self._prefixes) or "none is (--allow-webhook)"
            raise ForbiddenError(f"The webhook is not plainly under an allowed URL: {allowed}.")

    def tick(self) -> None:
        """Try once each that is due."""
        due = self._database.read(
            "SELECT id, webhook, webhook_tries FROM jobs INDEXED BY jobs_by_webhook "
            f"WHERE webhook_due <= ? AND state NOT IN {UNFINISHED} ORDER BY webhook_due LIMIT ?",
            [time.time(), _AT_ONCE],
        )
        if due:
            asyncio.run(self._deliver_all(due))

    async def _deliver_all(self, due: list[sqlite3.Row]) -> None:
        await asyncio.gather(*(self._deliver(*row) for row in due))

    async def _deliver(self, name: str, url: str, tries: int) -> None:
        # The try is counted first, so that not even a crash or a full disk repeats it without end.
        self._note(name, tries, has_failed=True)
        try:
            self.check(url)  # the operator may have changed the prefixes
            async with asyncio.timeout(_ANSWER_SECONDS):
                status = await self._post(name, url)
            fault = None if 200 <= status < 300 else f"it answered {status}"
        except TimeoutError:
            fault = "it did not answer in time"
        except Exception as error:  # httpx passes some on as they are, such as those of TLS
            fault = (str(error) or type(error).__name__).encode(errors="replace").decode()
        verdict = "retrying" if tries < len(DELAYS) else "given up"
        outcome = f"{verdict}: {fault}" if fault else "delivered"
        self._note(name, tries, bool(fault), outcome)
        level = logging.WARNING if fault else logging.INFO
        log.log(level, "webhook", extra={"job": name, "outcome": outcome})

    def _note(self, name: str, tries: int, has_failed: bool, outcome: str | None = None) -> None:
        """Count one more than the earlier ``tries``, and set the time of any next."""
        due = time.time() + DELAYS[tries] if has_failed and tries < len(DELAYS) else None
        with self._database.writing() as sql:
            sql.execute(
                "UPDATE jobs SET webhook_tries = ?, webhook_due = ?, "
                "webhook_outcome = coalesce(?, webhook_outcome) WHERE id = ?",
                [tries + 1, due, outcome, name],
            )

    async def _post(self, name: str, url: str) -> int:
        body = json.dumps(self._queue.status(name).model_dump(mode="json", include=_TOLD)).encode()
        moment = str(int(time.time()))
        signature = hmac.new(self._secret, f"{moment}.".encode() + body, hashlib.sha256)
        headers = {
            "Content-Type": "application/json",
            "Rbfdask-Timestamp": moment,
            "Rbfdask-Signature": f"sha256={signature.hexdigest()}",
        }
        # No proxy or credentials from the environment, and no redirects: only the URL is allowed.
        trusted = ssl.create_default_context()
        async with (
            httpx.AsyncClient(trust_env=False, verify=trusted, timeout=None) as http,
            http.stream("POST", url, content=body, headers=headers) as response,
        ):
            return response.status_code


def _is_web_url(url: str) -> bool:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        return False
    is_plain = is_plain_url(url.partition("?")[0])
    return is_plain and parsed.scheme in ("http", "https") and bool(parsed.host)
