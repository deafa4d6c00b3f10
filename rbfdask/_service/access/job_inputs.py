"""Keeping what other senders left out of a job that did not ask for it."""

import glob
import itertools
from collections.abc import Callable
from dataclasses import replace

from rbfdask._base.locations import locate, matching
from rbfdask._jobs.description import AnyJob, EvaluateJob, ModelJob, sources_of
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.owners import Owners
from rbfdask._service.access.tokens import Caller
from rbfdask._service.refusals import ForbiddenError

_REMEDY = "Name each file, or ask the service's operator for a --shared-folder."


class JobInputs:
    """Where anyone may add files, a wildcard or a folder stands for the sender's own."""

    def __init__(self, confinement: Confinement, owners: Owners, sender: Caller) -> None:
        self._confinement, self._owners, self._sender = confinement, owners, sender

    def matched(
        self, job: AnyJob, warn: Callable[[str], None], earlier: list[str] | None = None
    ) -> AnyJob:
        """Match a job's wildcards, unless an earlier attempt did, and check what it may read."""
        if not isinstance(job, ModelJob):
            job = replace(job, inputs=earlier or self._expand(job.inputs, warn))
        self._check(job)
        return job

    def _expand(self, inputs: list[str], warn: Callable[[str], None]) -> list[str]:
        found = []
        for name in inputs:
            own, left_out = self._matches(name)
            if not own:
                raise ForbiddenError(f"Only {left_out} match {name}. {_REMEDY}")
            if left_out:
                warn(f"{name} leaves out {left_out}. {_REMEDY}")
            found += own
        return self._confinement.expand(found)

    def _check(self, job: AnyJob) -> None:
        """Refuse a job whose sources have parts from other senders, which it cannot leave out."""
        pattern = job.at if isinstance(job, EvaluateJob) else None
        targets, left_out = self._matches(pattern) if pattern else ([], "")
        if left_out:
            raise ForbiddenError(f"{pattern} matches {left_out}. {_REMEDY}")
        for name in (*targets, *(name for name in sources_of(job) if name != pattern)):
            place = locate(self._confinement.address(name))
            self._owners.check_sidecars(self._sender, place)
            within = [] if self._owners.owner_of(place) else self._owners.written_within(place)
            if within and (strangers := self._owners.strangers_among(self._sender, name, within)):
                raise ForbiddenError(f"{name} holds {self._listed(strangers)}. {_REMEDY}")

    def _matches(self, name: str) -> tuple[list[str], str]:
        """Return the matches that belong, and a description of any others."""
        found = self._confinement.expand([name])
        if not glob.has_magic(name):
            return found, ""
        if found == [name]:
            # A file is named like the pattern. If it is a stranger's, it must not hide the matches.
            place = locate(self._confinement.address(name))
            if "://" in name or not self._owners.is_stranger(
                self._owners.owner_of(place), self._sender
            ):
                return found, ""
            found = sorted({name, *matching(name, self._confinement.root)})
            if found == [name] and "*" not in name and "?" not in name:
                return found, ""
        fixed = itertools.takewhile(lambda part: not glob.has_magic(part), name.split("/"))
        addresses = {match: self._confinement.address(match) for match in found}
        strangers = self._owners.strangers_among(self._sender, "/".join(fixed), addresses.values())
        own = [match for match in found if addresses[match] not in strangers]
        return own, self._listed(strangers) if strangers else ""

    def _listed(self, strangers: dict[str, str]) -> str:
        first = [f"{sender}'s {address}" for address, sender in sorted(strangers.items())[:3]]
        more = f" and {len(strangers) - 3:,} more" if len(strangers) > 3 else ""
        return self._confinement.without_root(f"other senders' files ({', '.join(first)}{more})")
