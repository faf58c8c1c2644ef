"""The page's view of the ledger, which it only reads. This is the JSON API's `periods`."""

import threading
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from ...daemon.books.ledger import Ledger
from ...protocols import InputError
from ...protocols.clock import rfc3339
from ...protocols.errors import first_line

_LISTED = 200


class Settled:
    """The ledger may not be there yet, or not now. `fault` then says why."""

    def __init__(self, site: str, location: str) -> None:
        self._site = site
        self._location = location
        self._ledger: Ledger | None = None
        self._one_at_a_time = threading.Lock()

    def read(self, start: str = "", now_s: float = 0.0) -> dict[str, Any]:
        """The latest periods, and the statements of the one at `start`, or else of the last."""
        try:
            with self._one_at_a_time:
                self._ledger = self._ledger or Ledger(self._location, reader=True)
                with self._ledger.pages(self._site, write=False) as pages:
                    starts = {rfc3339(start_s): start_s for start_s, _ in pages.settled_periods()}
                    chosen = starts.get(start) if start else next(reversed(starts.values()), None)
                    last = [] if chosen is None else pages.revisions(chosen)[-1].statements
                    return {
                        "fault": None,
                        "unsettled": len(pages.periods_due(now_s)),
                        "periods": list(starts)[: -_LISTED - 1 : -1],
                        "statements": [statement.model_dump(exclude_unset=True) for statement in last],
                        "exact_micro": {} if chosen is None else pages.sums(chosen, chosen + 1),
                    }
        except (InputError, SQLAlchemyError) as error:
            return {"fault": first_line(error), "unsettled": None, "periods": [], "statements": [], "exact_micro": {}}
