"""`gridtick replay --recording`. There is no field, so the minutes are as the daemon's power flows saw them."""

import json
import sys
from contextlib import closing
from datetime import UTC
from pathlib import Path

import numpy as np

from ..daemon.books.books import Books
from ..daemon.books.ledger import Ledger
from ..daemon.service.playback import Recording
from ..experiments.provenance import Provenance
from ..experiments.results import results_in
from ..protocols import Packet, load_site
from ..protocols.clock import rfc3339
from ..protocols.messages import Dispatch, GridState, Message
from ..reports.summary import show_summary
from ..simulators.head_power import Minute, Spread


def run_recording(file: Path, site_file: str | None, out: Path, as_json: bool) -> None:
    """Exits 1 if the results are not those of the recorded run."""
    recording, spread = Recording(file, load_site(site_file) if site_file else None), Spread()
    site = recording.site
    with results_in(out, UTC) as results, closing(Ledger(results.ledger)) as ledger:
        with (results.folder / "dispatch.jsonl").open("w", encoding="utf-8") as orders:

            def on_packet(packet: Packet[Message]) -> None:
                results.add(body := packet.body)
                if isinstance(body, Dispatch):
                    print(json.dumps({"id": packet.address} | body.model_dump(exclude_unset=True)), file=orders)
                elif isinstance(body, GridState):
                    figures = (
                        body.head_kw,
                        body.baseline_head_kw,
                        body.shortage_kw,
                        body.reduction_kw,
                        body.busy_servers,
                    )
                    lowest_pu = min(bus.voltage_pu for bus in body.buses)
                    results.add_minute(Minute((body.ts or 0) // 60 * 60, *figures, lowest_pu))
                    spread.add(np.array([figures[:2]]), np.ones(1))

            compared = recording.play(Books(site, ledger), on_packet)
        facts = {"site": site.name, "market": site.market.mode, "currency": site.currency, "recording": file.name}
        facts |= {"start": rfc3339(recording.start_s), "end": rfc3339(recording.end_s)}
        provenance = Provenance.of(
            ["replay", site_file],
            {"recording": file, "out": "out"},
            [file, site_file],
            site.model_dump_json(indent=1, exclude_unset=True),
        )
        summary = results.summarise(site, facts | spread.summary() | {"against_recording": compared}, provenance)
    show_summary(summary, as_json, out)
    if compared["cycles_that_differ"] or compared["statements_that_differ"]:
        sys.exit(1)
