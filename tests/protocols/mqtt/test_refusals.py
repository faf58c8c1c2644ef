"""Links to a real Mosquitto that says no, or says nothing."""

import asyncio
import json
import os
import signal
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest

from gridtick.daemon.service.claim import SiteClaim
from gridtick.daemon.service.status import LAST_WILL, StatusPublisher
from gridtick.experiments.bench.raw_client import RawClient
from gridtick.protocols import InputError, Packet
from gridtick.protocols.clock import Clock
from gridtick.protocols.messages import Status
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.mqtt.link import Link, Session
from gridtick.protocols.mqtt.mosquitto import make_queue_folder, mosquitto_files
from gridtick.protocols.mqtt.topics import Topics
from gridtick.simulators.broker import free_port
from rig import eventually, program
from servers import mosquitto_process, plain_config, readable_folder

MARKET = Session(qos=0, will=LAST_WILL)
ONLINE = Packet("", Status(state="online"))


@contextmanager
def strict(folder, *lines):
    config = plain_config(folder, port := free_port())
    config.write_text(config.read_text() + "\n".join(lines) + "\n")
    with mosquitto_process(config, port) as process:
        yield Broker("127.0.0.1", port), process


async def until(condition):
    async with asyncio.timeout(60):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result


@asynccontextmanager
async def linked(broker, topics, session=MARKET):
    """The link's `heard` has its packets."""
    heard = []
    link = Link(broker, topics, Clock(), heard.append, session)
    link.heard = heard
    running = asyncio.create_task(link.run())
    try:
        await until(lambda: link.fault is None)
        yield link
    finally:
        running.cancel()
        await asyncio.wait([running])


async def test_a_refused_subscription_is_named_and_the_rest_work(site):
    places = ("lib*/", "lib/*/", "local/lib/")
    if not (plugins := [one for at in places for one in Path("/usr").glob(f"{at}mosquitto_dynamic_security.so")]):
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    refused = [{"acltype": "subscribeLiteral", "topic": f"gridtick/ieee33/{end}"} for end in ("price", "head")]
    settings = {
        "defaultACLAccess": {"publishClientSend": True, "publishClientReceive": True, "subscribe": True},
        "roles": [{"rolename": "r", "acls": [acl | {"allow": False} for acl in refused]}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "r"}]}],
        "anonymousGroup": "all",
        "clients": [],
    }
    with readable_folder() as folder:
        (folder / "acl.json").write_text(json.dumps(settings))
        with strict(folder, f"plugin {plugins[0]}", f"plugin_opt_config_file {folder}/acl.json") as (broker, _):
            async with linked(broker, Topics.of_daemon(site)) as link:
                link.send_raw("gridtick/ieee33/wind/wind2", '{"p_kw": 1}')
                await until(lambda: link.heard)
    # This site has no operator, and can do without the head.
    assert "refused the subscription to gridtick/ieee33/price. Allow a client with no user name" in link.refusal


async def test_ids_are_real_and_no_subscribe_has_more_than_eight_filters(site):
    with readable_folder() as folder:
        (log := folder / "log").touch()
        log.chmod(0o666)
        with strict(folder, "allow_zero_length_clientid false", "log_type all", f"log_dest file {log}") as (broker, _):
            async with linked(broker, topics := Topics.of_ledger(site)):
                pass
        requests = log.read_text().split("Received SUBSCRIBE")[1:]
    filters = [request.count("(QoS 0)") for request in requests]
    assert (max(filters), sum(filters)) == (8, len(topics.subscriptions))


@pytest.mark.parametrize("will", [LAST_WILL, None])
async def test_it_works_without_retained_messages(site, tmp_path, will):
    with strict(tmp_path, "retain_available false") as (broker, _):
        async with linked(broker, Topics.of_page(site), Session(qos=0, will=will)) as link:
            while not link.heard:
                link.send(ONLINE)
                await asyncio.sleep(0.05)
            assert (link.heard[0], link.fault, link.refusal) == (ONLINE, None, None)


async def test_a_packet_that_is_too_large_is_named_and_then_left_out(site, tmp_path):
    with strict(tmp_path, "max_packet_size 2000") as (broker, _):
        async with linked(broker, Topics.of_page(site)) as link:
            link.send_raw("gridtick/ieee33/statement/a", "x" * 3000, newest_only=False)
            fault = await until(lambda: link.fault)
            await until(lambda: link.refusal and link.fault is None)
            link.send(ONLINE)
            await until(lambda: link.heard)
    assert "closed the connection at a packet of 3,034 bytes on gridtick/ieee33/statement/a" in fault
    assert "max_packet_size" in link.refusal
    assert link.dropped == {"unsent": 1}


async def test_a_session_that_is_taken_over_says_so(site, tmp_path):
    session = Session(name="gridtick-ieee33")
    with strict(tmp_path) as (broker, _):
        async with linked(broker, Topics(site, {}), session) as link, linked(broker, Topics(site, {}), session):
            assert "another client may have taken the id 'gridtick-ieee33'" in await until(lambda: link.fault)


async def test_a_busy_process_does_not_blame_the_broker_but_a_frozen_broker_is_noticed(site, tmp_path):
    with strict(tmp_path) as (broker, process):
        async with linked(broker, Topics.of_page(site), Session(qos=0, patience_s=1.2)) as link:
            link.send(ONLINE)
            link.push()
            time.sleep(2)  # Holds up the whole event loop, for longer than the broker is given.
            for _ in range(30):
                await asyncio.sleep(0.01)
                assert link.fault is None
            process.send_signal(signal.SIGSTOP)
            try:
                assert "it has not answered" in await until(lambda: link.fault)
            finally:
                process.send_signal(signal.SIGCONT)


async def daemons_left(site, broker, count):
    """How many of those that start together keep the site."""
    claims = [SiteClaim(site, broker) for _ in range(count)]
    running = [asyncio.create_task(claim.run()) for claim in claims]
    asking = [asyncio.create_task(claim.won(StatusPublisher(Clock()), lambda: False)) for claim in claims]
    await until(lambda: sum(task.done() for task in running) >= count - 1)
    await until(lambda: any(won.done() and not run.done() for won, run in zip(asking, running, strict=True)))
    errors = [task.exception().subgroup(InputError).exceptions[0] for task in running if task.done()]
    for task in running + asking:
        task.cancel()
    await asyncio.wait(running + asking)
    assert all("another daemon is running the site 'ieee33'" in str(error) for error in errors)
    return count - len(errors)


async def test_of_daemons_that_start_at_the_same_moment_exactly_one_stays(site, broker):
    assert [await daemons_left(site, broker, count) for count in (2, 2, 5)] == [1, 1, 1]


async def test_of_two_that_meet_while_running_the_later_gives_way(site, tmp_path):
    with strict(tmp_path) as (broker, _):
        claim, other = SiteClaim(site, broker), RawClient(broker, "gridtick/ieee33/claim")
        running = asyncio.create_task(claim.run())
        assert await claim.won(StatusPublisher(Clock()), lambda: False)
        other.publish([("gridtick/ieee33/claim", json.dumps({"daemon": "0", "since": time.time() + 1}))])
        await until(lambda: any(b'"daemon": "0"' in message.payload for message in other.receive(0)))
        await until(lambda: other.receive(0))
        assert not running.done()
        other.publish([("gridtick/ieee33/claim", json.dumps({"daemon": "z", "since": time.time() - 60}))])
        await until(running.done)
        other.close()
    assert running.exception().subgroup(InputError)


def test_the_generated_configuration_keeps_queued_readings_through_a_crash_of_the_broker(site):
    """Run by root, Mosquitto becomes another user, as it does in service. TLS and passwords are left out."""
    with readable_folder() as folder:
        lines = mosquitto_files(site, folder)[folder / "mosquitto.conf"].splitlines()
        kept = [line for line in lines if line.startswith(("persistence", "autosave", "max_"))]
        queue = make_queue_folder(folder)

        def client(name, broker, *arguments):
            command = [program(name), "-h", broker.host, "-p", str(broker.port), "-q", "1", "-t", "m", *arguments]
            return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout

        with strict(folder, *kept) as (broker, process):
            client("mosquitto_sub", broker, "-c", "-i", "daemon", "-E")
            client("mosquitto_pub", broker, "-m", "a reading")
            eventually(lambda: any(b"a reading" in db.read_bytes() for db in queue.glob("*.db")), "the save", 20)
            os.kill(process.pid, signal.SIGKILL)
        with strict(folder, *kept) as (broker, _):
            assert client("mosquitto_sub", broker, "-c", "-i", "daemon", "-C", "1", "-W", "20") == "a reading\n"
