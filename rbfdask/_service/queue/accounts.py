"""Turning a run's events into the account that its job shows."""

import math
from collections.abc import Callable

from rbfdask._base.errors import AccuracyWarning, marked_text
from rbfdask._base.events import Event, Iteration, Notice, SolvedShare, Stage
from rbfdask._base.spelling import as_keys
from rbfdask._service.http.views import Account, Residual

_MOST_MESSAGES = 100


class Bookkeeper:
    """Other threads read ``account``, so its lists are replaced and never changed."""

    def __init__(self, account: Account, tidy: Callable[[str], str]) -> None:
        self.account, self._tidy, self._solved = account, tidy, SolvedShare()

    def note(self, event: Event) -> None:
        account = self.account
        if isinstance(event, Notice):
            text = self._tidy(as_keys(event.text))
            account.notices = [*account.notices, text][-_MOST_MESSAGES:]
        elif isinstance(event, Iteration):
            # A resumed run goes back to its checkpoint.
            earlier = [each for each in account.residual_history if each.iteration < event.number]
            residual = event.residual if math.isfinite(event.residual) else None
            account.residual_history = [
                *earlier,
                Residual(iteration=event.number, residual=residual),
            ]
            account.stage, account.progress = Stage.SOLVING, self._solved(event)
        else:
            account.stage = event.stage
            account.progress = event.done / event.total if event.total else None

    def warn(self, warning: AccuracyWarning | str) -> None:
        text = self._tidy(as_keys(marked_text(warning)))
        warnings = dict.fromkeys([*self.account.warnings, text])
        self.account.warnings = list(warnings)[-_MOST_MESSAGES:]
