"""Users' own code: bidding strategies, and finding a strategy or a pool model by its name."""

import runpy
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..protocols import InputError, Site
from ..protocols.clock import rfc3339
from ..protocols.errors import suggest
from ..protocols.messages import MAX_BID_STEPS, Bid, BidStep, View

Strategy = Callable[[View], Bid | Sequence[Bid] | None]

BUILT_IN_BID = Bid(price_per_mwh=0, valid_for_s=0)


class UserCodeError(InputError):
    """A user's strategy or module failed. If it raised an exception, that is the `__cause__`."""


def users_traceback(error: InputError) -> str:
    """If the user's own code caused the error, its traceback without gridtick's frames. Otherwise nothing."""
    if error.__cause__ is None or type(error) is InputError:  # UserCodeError and PoolModelError are kinds of it.
        return ""
    called = error.__cause__.__traceback__
    return "".join(traceback.format_exception(type(error.__cause__), error.__cause__, called and called.tb_next))


class Bidder:
    """Turns one participant's views into bids, by asking its strategy. Each bid stands for `valid_for_s`."""

    def __init__(self, site: Site, trader: str, strategy: Strategy, valid_for_s: float) -> None:
        check_strategies(site, {trader: strategy})
        self.bid = BUILT_IN_BID
        self._trader, self._strategy, self._valid_for_s = trader, strategy, valid_for_s
        self._may_buy = all(pool.id != trader for pool in site.pools)
        self._may_sell = all(buyer.id != trader for buyer in site.buyers)
        self._asked_about: tuple[float, ...] | None = None

    def consider(self, view: View) -> bool:
        """Ask the strategy, unless the view only repeats the last. Returns whether `bid` has changed.

        Raises UserCodeError, after which `bid` is the built-in one.
        """
        news = view.available_kw, view.day_ahead_per_mwh, view.shortfall_per_mwh, view.surplus_per_mwh
        if news == self._asked_about:
            return False
        self._asked_about = news
        before = self.bid
        self.bid = BUILT_IN_BID
        try:
            answer = self._strategy(view)
        except Exception as error:
            raise self._failure(view, f"raised {type(error).__name__}: {_gist(error)}") from error
        if answer is not None:
            self.bid = self._as_one_bid(answer, view)
        return self.bid != before

    def _as_one_bid(self, answer: object, view: View) -> Bid:
        bids: Sequence[Any] = answer if isinstance(answer, list | tuple) else [answer]
        if not all(isinstance(bid, Bid) for bid in bids):
            raise self._failure(view, f"returned {answer!r:.80}. It must return a Bid, a list of them, or None")
        steps = [step for bid in bids for step in bid.all_steps if step.price_per_mwh]
        if len(steps) > MAX_BID_STEPS:
            raise self._failure(view, f"returned {len(steps)} steps, and a bid has at most {MAX_BID_STEPS}")
        for step in steps:
            if step.price_per_mwh > 0 and not self._may_sell:
                raise self._failure(view, f"bid {step.price_per_mwh:g}, which sells. A buyer's price is negative")
            if step.price_per_mwh < 0 and not self._may_buy:
                raise self._failure(view, f"bid {step.price_per_mwh:g}, which buys. A pool's price is positive")
        if not steps:
            return Bid(price_per_mwh=0, valid_for_s=self._valid_for_s)
        plain = [BidStep(price_per_mwh=step.price_per_mwh, quantity_kw=step.quantity_kw) for step in steps]
        return Bid(steps=plain, valid_for_s=self._valid_for_s)

    def _failure(self, view: View, what: str) -> UserCodeError:
        return UserCodeError(f"at {rfc3339(view.ts or 0.0)}, the strategy of {self._trader} {what}")


def _gist(error: Exception) -> str:
    if isinstance(error, ValidationError):
        fault = error.errors()[0]
        return ": ".join([*map(str, fault["loc"]), fault["msg"]])
    return str(error).partition("\n")[0]


def check_strategies(site: Site, strategies: Mapping[str, Strategy]) -> None:
    _check_callables(strategies, [trader.id for trader in site.traders], "strategy", "buyer, pool or battery")


def check_pool_models(site: Site, pools: Mapping[str, object]) -> None:
    _check_callables(pools, [pool.id for pool in site.pools], "pool model", "pool")


def _check_callables(given: Mapping[str, object], ids: list[str], what: str, kind: str) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"say whose {what} it is, in a dict such as {{'{ids[0] if ids else 'dc31'}': my_function}}")
    for name, function in given.items():
        if name not in ids:
            cure = suggest(str(name), ids) if ids else "it has none at all"
            raise InputError(f"the site has no {kind} '{name}' to give a {what}; {cure}")
        if not callable(function):
            raise InputError(f"the {what} of {name} is {function!r:.80}. Give a function, and do not call it")


def load_callable(reference: str) -> Any:
    """`module:name` or `file.py:name`. A module is looked for in the current folder first. A class is instantiated."""
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f"'{reference}' does not name a function. Write it as module:name or file.py:name")
    names = _names_in(place)
    if not callable(found := names.get(name)):
        public = [key for key, value in names.items() if callable(value) and not key.startswith("_")]
        raise InputError(f"{place} has no function '{name}'; {suggest(name, public) if public else 'it has none'}")
    try:
        return found() if isinstance(found, type) else found
    except Exception as error:
        raise UserCodeError(f"{reference} could not be made with no arguments: {_gist(error)}") from error


def _names_in(place: str) -> dict[str, Any]:
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise InputError(f"{place}: there is no such file")
    folder = str(Path(place).parent.absolute() if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return runpy.run_path(place) if is_file else vars(import_module(place))
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{place}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module '{place}', in this folder or installed. Check its name") from None
        raise UserCodeError(f"{place} could not be imported: {type(error).__name__}: {_gist(error)}") from error


def load_callables(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """From flags of the form `ID=module:name`."""
    loaded = {}
    for pair in pairs or ():
        owner, _, reference = pair.rpartition("=")
        if not owner:
            raise InputError(f"{flag}: write '{pair}' as ID=module:name")
        loaded[owner] = load_callable(reference)
    return loaded
