"""What the driver knows of the tiles' results on a cluster: their tasks, and where those run."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Future

from rbfdask._runtime.dask.shares import Call, Entry, Slot, Whole


class Site(NamedTuple):
    """Where a task runs: its worker, and the places that it covers."""

    worker: int | None
    low: float = 0.0
    high: float = 0.0

    def meets(self, other: "Site") -> bool:
        return self.worker == other.worker and self.low <= other.high and other.low <= self.high


@dataclass
class Needs:
    """The results that a call's arguments stand for."""

    futures: dict[Key, Future] = field(default_factory=dict)
    origins: dict[Key, Call] = field(default_factory=dict)

    def add(self, future: Future) -> Key:
        self.futures[future.key] = future
        return future.key

    def add_share(self, share: "Share") -> None:
        if share.origin and share.future.key not in self.origins:
            self.origins[share.future.key], earlier = share.origin
            self.futures |= earlier.futures
        self.add(share.future)

    def stand_in(self, argument: Any, sources: dict["Share", Key]) -> Any:
        if type(argument) is list:
            return [self.stand_in(item, sources) for item in argument]
        if isinstance(argument, Held):
            return Entry(sources[argument.share], argument.slot)
        return Whole(self.add(argument)) if isinstance(argument, Future) else argument


@dataclass(eq=False)
class Share:
    """A started task for a run of tiles."""

    future: Future
    tiles: range
    site: Site
    # For a fleeting task: how to compute it again.
    origin: tuple[Call, Needs] | None = None
    # The tasks that pick out what travels, and the workers' slots for which they were made.
    exports: dict[Hashable, Future] = field(default_factory=dict)
    exported_for: list[int] | None = None


@dataclass(eq=False, slots=True)
class Held:
    """The handle of one tile's result, or of a part of it."""

    share: Share
    slot: Slot


def by_share(handles: Sequence[Any]) -> dict[Share, list[Slot]]:
    """Group by share the slots that these arguments, and any lists in them, refer to."""
    slots: dict[Share, dict[Slot, None]] = defaultdict(dict)
    pending = list(handles)
    for each in pending:
        if type(each) is list:
            pending += each
        elif isinstance(each, Held):
            slots[each.share][each.slot] = None
    return {share: list(own) for share, own in slots.items()}
