"""`gridtick check --listen`."""

import threading
from dataclasses import asdict

from ..experiments.listen import Heard, in_words, listen
from ..experiments.signals import on_stop_signal
from ..protocols import load_site
from ..protocols.mqtt.broker import Broker
from ..reports.terminal import console, print_json


def listen_to_site(site_file: str | None, broker_url: str, seconds: float, as_json: bool) -> None:
    """Ctrl-C ends it early, with what was heard until then."""
    broker = Broker.parse(broker_url)
    site = load_site(site_file)
    stopped = threading.Event()
    on_stop_signal(stopped.set)
    heard = listen(site, broker, seconds, lambda line: console(stderr=as_json).print(_printable(line)), stopped.is_set)
    if as_json:
        print_json({"site": site.name, "inputs": [asdict(one) for one in heard]})
    else:
        _show(heard)


def _show(heard: list[Heard]) -> None:
    out = console()
    width = max(len(one.topic) for one in heard)
    out.print(f"\n{'Input':<{width}}  {'Heard':>7}  {'Rate':>12}  Last", style="bold")
    for one in heard:
        last = in_words(one.last) if isinstance(one.last, dict) else one.last or ""
        out.print(_printable(f"{one.topic:<{width}}  {one.count:>7,}  {_rate(one.per_s):>12}  {last}".rstrip()))
    doubted = [one for one in heard if one.notes]
    out.print("\nMissing or suspect" if doubted else "\nNothing is missing or suspect.", style="bold")
    for one in doubted:
        for note in one.notes:
            out.print(_printable(f"{one.topic}: {note}"))


def _rate(per_s: float | None) -> str:
    if per_s is None:
        return ""
    return f"{per_s:,.1f}/s" if per_s >= 0.95 else f"every {1 / per_s:.3g} s"


def _printable(line: str) -> str:
    """A payload must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in line)
