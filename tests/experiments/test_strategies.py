import asyncio
import json
import subprocess

import numpy as np
import pandas as pd
import pytest

from gridtick.experiments import Bid, InputError, View, replay
from gridtick.experiments.live.bidder import LiveBidder
from gridtick.protocols import Packet
from gridtick.protocols.clock import Clock
from gridtick.protocols.mqtt.link import Link
from gridtick.protocols.mqtt.topics import Topics
from gridtick.simulators.broker import embedded_broker
from rig import GRIDTICK, ROOT, Console, daemon, gridtick, running

CALM = pd.Series([0.0, 0.0], pd.date_range("2025-06-01", periods=2, freq="1h", tz="UTC"))


def play(strategies, wind=CALM, duration="3m", **settings):
    settings = {"buyers.*.wind_offset_days": 0, **settings}
    return replay(wind=wind, duration=duration, strategies=strategies, settings=settings).figures


def test_a_bid_of_600_stands_and_earns_its_distance_from_break_even():
    asked = []

    def greedy(view):
        asked.append(view)
        return Bid(price_per_mwh=600, quantity_kw=view.available_kw)

    own, built_in = play({"dc31": greedy}), play({})
    assert [view.available_kw for view in asked] == [1000]
    assert own["reduction_kwh"] == pytest.approx(built_in["reduction_kwh"], rel=1e-3)
    assert own["gain"]["dc31"] == pytest.approx(own["reduction_kwh"] * (600 - 233) / 1000, rel=1e-3)
    assert play({"dc31": lambda _: None})["totals_micro"] == built_in["totals_micro"]


def test_a_list_is_steps_and_an_empty_one_withdraws():
    steps = [Bid(price_per_mwh=300, quantity_kw=np.float32(50)), Bid(price_per_mwh=5000, quantity_kw=np.int64(900))]
    assert play({"dc31": lambda _: steps}, duration="72s")["reduction_kwh"] == pytest.approx(1, rel=0.01)
    assert play({"dc31": lambda _: []}, duration="72s")["reduction_kwh"] == 0


def test_a_buyer_is_asked_at_each_change_of_shortage_or_price_and_none_brings_back_its_built_in_bid(tmp_path):
    (tmp_path / "prices.csv").write_text(
        "time,day_ahead_per_mwh,shortfall_per_mwh,surplus_per_mwh\n2025-06-01T00:00Z,20,30,10\n2025-06-01T01:00Z,20,900,10\n"
    )
    wind = pd.Series([0.0, 0, 0, 20], pd.date_range("2025-06-01T00:58", periods=4, freq="1min", tz="UTC"))
    asked = []

    def when_dear(view):
        asked.append((view.available_kw, view.shortfall_per_mwh))
        return None if view.shortfall_per_mwh > 500 else []

    figures = play({"wind2": when_dear}, wind, "4m", **{"prices.files": [tmp_path / "prices.csv"]})
    assert asked[-3:] == [(100, 30), (100, 900), (0, 900)]
    assert len(asked) <= 4  # The first may come before the first wind.
    assert figures["gain_details"]["wind2"]["traded_kwh"] == pytest.approx(100 / 60, rel=0.02)


@pytest.mark.parametrize(
    ("trader", "strategy", "said"),
    [
        ("dc31", lambda _: 600, "returned 600. It must return a Bid"),
        ("dc31", lambda _: [Bid(price_per_mwh=1, quantity_kw=1), None], "It must return a Bid"),
        ("dc31", lambda _: [Bid(price_per_mwh=1, quantity_kw=1)] * 21, "returned 21 steps"),
        ("dc31", lambda _: Bid(price_per_mwh=-5, quantity_kw=1), "bid -5, which buys"),
        ("wind2", lambda _: Bid(price_per_mwh=5, quantity_kw=1), "bid 5, which sells"),
        ("dc31", lambda _: Bid(price_per_mwh=float("nan"), quantity_kw=1), "price_per_mwh: .*finite"),
        ("dc31", lambda view: view.missing, "raised AttributeError"),
    ],
)
def test_nonsense_stops_a_replay_with_the_participant_and_the_time(trader, strategy, said):
    with pytest.raises(InputError, match=f"at 2025-06-01T00:00:00.*, the strategy of {trader} .*{said}") as raised:
        play({trader: strategy})
    assert (raised.value.__cause__ is not None) == ("raised" in str(raised.value))


async def test_live_a_bid_is_repeated_and_a_fault_or_a_stop_brings_back_the_built_in_one(site):
    def fragile(view):
        return Bid(price_per_mwh=6000 / view.available_kw, quantity_kw=view.available_kw)

    bids = asyncio.Queue()

    async def show_until(available_kw, price):
        prices = dict.fromkeys(("price_per_mwh", "day_ahead_per_mwh", "shortfall_per_mwh", "surplus_per_mwh"), 0.0)
        while True:
            link.send(Packet("dc31", View(available_kw=available_kw, position_kw=0, **prices)))
            await asyncio.sleep(0.02)
            while not bids.empty():
                if (bid := bids.get_nowait().body).all_steps[0].price_per_mwh == price:
                    return bid

    with embedded_broker() as broker:
        link = Link(broker, Topics.of_daemon(site), Clock(), bids.put_nowait)
        bidder = LiveBidder(site, "dc31", fragile, broker)
        async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
            listening, bidding = tasks.create_task(link.run()), tasks.create_task(bidder.run())
            assert (await show_until(10, 600)).valid_for_s == 60
            assert (await show_until(0, 0)).valid_for_s == 0
            await show_until(20, 300)
            for _ in range(3):
                assert (await bids.get()).body.all_steps[0].price_per_mwh == 300
            bidder.stop()
            await bidding
            while (await bids.get()).body.valid_for_s:
                pass
            listening.cancel()


@pytest.mark.alone
def test_one_strategy_trades_the_same_energy_live_as_in_replay(tmp_path):
    """It holds back all but 120 kW, so the built-in bid would trade far more. The first 5 s have no shortage."""
    speeds = [20] * 5 + [1] * 8 + [4] * 6 + [2] * 8 + [20] * 3
    (tmp_path / "wind.csv").write_text(
        "time,speed\n" + "".join(f"{1_750_000_000 + n},{v}\n" for n, v in enumerate(speeds))
    )
    strategy = f"{ROOT / 'examples/own_strategy.py'}:stepped"
    wind = ["--wind", tmp_path / "wind.csv", "--duration", "30s", "--json"]
    with embedded_broker() as broker, Console(broker).listening() as console, daemon(broker, tmp_path):
        console.until("status", lambda status: status["state"] == "online")
        command = [*GRIDTICK, "bidder", "ieee33", "dc31", strategy, "--broker", broker]
        with running(command, stderr=subprocess.PIPE) as bidder:
            next(line for line in bidder.stderr if "connected" in line)
            live = json.loads(gridtick("simulate", "--broker", broker, *wind).stdout)
    replayed = json.loads(gridtick("replay", "--strategy", f"dc31={strategy}", "--out", tmp_path / "out", *wind).stdout)
    built_in = replay(wind=tmp_path / "wind.csv", duration="30s").figures
    print(f"live {live['reduction_kwh']} kWh, replay {replayed['reduction_kwh']} kWh")
    assert live["reduction_kwh"] == pytest.approx(replayed["reduction_kwh"], rel=0.02)
    assert replayed["reduction_kwh"] < 0.8 * built_in["reduction_kwh"]
