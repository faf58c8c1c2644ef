"""Former names, until their last user has moved to `status` and `claim`."""

import asyncio
from collections.abc import Callable

from ...protocols import Site
from ...protocols.mqtt.broker import Broker
from .claim import SiteClaim
from .status import StatusPublisher

Herald = StatusPublisher


async def refuse_a_second_daemon(site: Site, broker: Broker, herald: Herald, stopped: Callable[[], bool]) -> bool:
    claim = SiteClaim(site, broker)
    async with asyncio.TaskGroup() as tasks:
        claiming = tasks.create_task(claim.run())
        won = await claim.won(herald, stopped)
        claiming.cancel()
    return won
