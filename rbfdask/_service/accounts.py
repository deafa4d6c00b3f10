"""Turning a run's events into the account that its job shows."""

import math
from collections.abc import Callable

from rbfdask._base.events import Event, Iteration, Notice, SolvedShare
from rbfdask._service.views import Account, Residual

_MOST_MESSAGES = 100


class Bookkeeper:
    """Other threads read ``account``, so its lists are replaced and never changed."""

    def __init__(self, account: Account, tidy: Callable[[str], str]) -> None:
        self.account, self._tidy, self._solved = account, tidy, SolvedShare()

    def note(self, event: Event) -> None:
        account = self.account
        if isinstance(event, Notice):
            account.notices = [*account.notices, self._tidy(event.text)][-_MOST_MESSAGES:]
        elif isinstance(event, Iteration):
            # A resumed run goes back to its checkpoint.
            earlier = [each for each in account.residual_history if each.iteration < event.number]
            residual = event.residual if math.isfinite(event.residual) else None
            account.residual_history = [
                *earlier,
                Residual(iteration=event.number, residual=residual),
            ]
            account.stage, account.progress = "Solving", self._solved(event)
        else:
            account.stage = event.stage
            account.progress = event.done / event.total if event.total else None

    def warn(self, text: str) -> None:
        warnings = dict.fromkeys([*self.account.warnings, self._tidy(text)])
        self.account.warnings = list(warnings)[-_MOST_MESSAGES:]
