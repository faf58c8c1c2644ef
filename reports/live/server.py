"""Serves the page, the JSON API, the metrics and the health checks. It publishes nothing and writes nothing."""

import asyncio
import ipaddress
import json
import math
import socket
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web

from ...protocols import Site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Topics
from ..diagram import MEASURES
from ..document import STATIC, plotly_script
from .health import tone_of
from .prometheus import Exposition
from .settled import Settled
from .view import Asked, View
from .watch import Watch

_SHARED_S = 0.45  # However many pages are open, a view is built this often at most.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Server:
    def __init__(self, site: Site, broker: Broker, ledger: str) -> None:
        self._watch = Watch(site)
        self._view = View(site)
        self._settled = Settled(site.name, ledger)
        self._link = Link(broker, Topics.of_page(site), Clock(), self._watch.receive, Session(qos=0, logs=False))
        self._views: dict[Asked, asyncio.Task[str]] = {}
        self._views_until = -math.inf
        self._local = True

    async def run(self, listener: socket.socket) -> None:
        """Until cancelled."""
        self._local = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        files = {f"/{name}": STATIC / name for name in ("style.css", "blocks.js", "live.js")}
        files |= {"/": STATIC / "page.html", "/plotly.js": plotly_script()}
        handlers = {
            "/view.json": self._show,
            "/api/state": partial(_json, self._watch.state),
            "/api/history": partial(_json, lambda: list(self._watch.history)),
            "/api/minute": partial(_json, self._watch.last_minute.document),
            "/api/periods": self._periods,
            "/metrics": self._metrics,
            "/healthz": partial(self._check, ready=False),
            "/readyz": partial(self._check, ready=True),
        } | {path: partial(_file, file) for path, file in files.items()}
        app = web.Application(middlewares=[self._guard])
        app.add_routes(web.get(path, handler) for path, handler in handlers.items())
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await self._link.run()
        finally:
            await runner.cleanup()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[Any]]
    ) -> web.StreamResponse:
        # Another site could point its own name at 127.0.0.1, and so read the page through a visitor's browser.
        if self._local and not _is_local(request.host):
            raise web.HTTPForbidden(text="This page listens on loopback. Ask for it as localhost or 127.0.0.1\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _read(self, start: str = "") -> dict[str, Any]:
        status = self._watch.status
        return await asyncio.to_thread(self._settled.read, start, (status and status.ts) or time.time())

    async def _show(self, request: web.Request) -> web.Response:
        measure = request.query.get("colour", "")
        key = Asked(
            measure if measure in MEASURES else "voltage",
            period=request.query.get("period", "")[:32],
            narrow=request.query.get("narrow") == "true",
            minute="all" if request.query.get("minute") == "all" else "",
        )
        if time.monotonic() > self._views_until:
            self._views = {}
            self._views_until = time.monotonic() + _SHARED_S
        if key not in self._views:
            self._views[key] = asyncio.create_task(self._build(key))
        return web.json_response(text=await asyncio.shield(self._views[key]))

    async def _build(self, asked: Asked) -> str:
        watch = self._watch
        settled = await self._read(asked.period)
        since = f" It was last heard {watch.age_s:,.0f} s ago." if watch.age_s < math.inf else ""
        cause = f"The page has {self._link.fault}." if self._link.fault else "The daemon is not running."
        return json.dumps(
            {
                "site": watch.site.name,
                "state": watch.status.state if watch.status and watch.alive else "offline",
                "tone": tone_of({"alive": watch.alive, "status": watch.status and watch.status.model_dump()}),
                "old": None if watch.alive else f"{cause}{since} These figures are old.",
                "sections": self._view.sections(watch, settled, asked),
            },
            separators=(",", ":"),
        )

    async def _periods(self, request: web.Request) -> web.Response:
        settled = await self._read(start := request.query.get("start", ""))
        if settled["fault"]:
            return web.json_response(settled, status=503)
        return web.json_response(settled, status=404 if start and not settled["statements"] else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        body = Exposition(self._watch, (await self._read())["unsettled"]).text()
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _check(self, _: web.Request, ready: bool) -> web.Response:
        status = self._watch.status if self._watch.alive else None
        good = status and (status.state == "online" or not ready)
        said = "; ".join([status.state, *status.reasons]) if status else "offline"
        return web.Response(text=f"{said}\n", status=200 if good else 503)


async def _json(document: Callable[[], object], _: web.Request) -> web.Response:
    return web.json_response(document())


async def _file(path: Path, _: web.Request) -> web.FileResponse:
    return web.FileResponse(path)


def _is_local(host: str) -> bool:
    name = host.partition("]")[0].lstrip("[") if host.startswith("[") else host.partition(":")[0]
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
