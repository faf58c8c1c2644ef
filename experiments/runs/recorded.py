"""Plays a live run's recording. There is no field, so the minutes are as the daemon's power flows saw them."""

import json
from contextlib import closing
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.books.ledger import Ledger
from ...daemon.service.playback import Recording
from ...protocols import Packet, load_site
from ...protocols.clock import rfc3339
from ...protocols.messages import Dispatch, GridState, Message
from ...simulators.head_power import Minute, Spread
from ..provenance import Provenance
from .folder import draft_for
from .results import Results
from .run import Run, write_report


def replay_recording(file: Path, site_file: str | None, out: Path) -> dict[str, Any]:
    """Writes the run's files to `out`. In the summary, `against_recording` counts what differs from the live run."""
    recording = Recording(file, load_site(site_file) if site_file else None)
    site = recording.site
    with draft_for(out) as draft:
        with closing(Results(site, UTC, draft)) as results:
            measured = _play(recording, results)
        facts = {
            "site": site.name,
            "market": site.market.mode,
            "currency": site.currency,
            "recording": file.name,
            "start": rfc3339(recording.start_s),
            "end": rfc3339(recording.end_s),
        }
        settings = site.model_dump_json(indent=1, exclude_unset=True)
        flags = {"recording": file, "out": "out"}
        run = Run(results, facts | measured, Provenance.of(["replay", site_file], flags, [file, site_file], settings))
        write_report(run, draft)
    return run.summary


def _play(recording: Recording, results: Results) -> dict[str, Any]:
    spread = Spread()

    def on_packet(packet: Packet[Message]) -> None:
        results.add(packet)
        body = packet.body
        if isinstance(body, Dispatch):
            print(json.dumps({"id": packet.address} | body.model_dump(exclude_unset=True)), file=orders)
        elif isinstance(body, GridState):
            results.write_minute(_as_minute(body))
            spread.add(np.array([[body.best_head_kw, body.baseline_head_kw]]), np.ones(1))

    with (
        closing(Ledger(results.ledger)) as ledger,
        (results.folder / "dispatch.jsonl").open("w", encoding="utf-8") as orders,
    ):
        compared = recording.play(recording.books(ledger), on_packet)
    return spread.summary() | {"against_recording": compared}


def _as_minute(flow: GridState) -> Minute:
    return Minute(
        time=(flow.ts or 0) // 60 * 60,
        head_kw=flow.best_head_kw,
        baseline_head_kw=flow.baseline_head_kw,
        shortage_kw=flow.shortage_kw,
        reduction_kw=flow.reduction_kw,
        busy_servers=flow.busy_servers,
        lowest_voltage_pu=min(bus.voltage_pu for bus in flow.buses),
    )
