import json
import re

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gridtick.protocols.clock import Clock
from gridtick.protocols.devices.gateway import Gateway
from gridtick.protocols.devices.setpoints import SetPoints
from gridtick.protocols.errors import noticed
from gridtick.protocols.messages import Dispatch, MeterReading
from gridtick.protocols.mqtt.frames import Incoming
from gridtick.protocols.mqtt.intake import Losses
from gridtick.protocols.mqtt.mosquitto import permissions
from gridtick.protocols.mqtt.topics import name_of
from gridtick.protocols.site.devices import Wire
from rig import ROOT, T0, Bench, invoke, site_with

VILLAS = {"in_topic": "v", "inputs": ["meter/2/p_kw", "", {"signal": "meter/2/p_kw", "scale": 1000}]}


def reader(*inputs, **tables):
    drops = []
    losses = Losses(logs=False, on_drop=lambda _, rejected: drops.append(rejected))
    gateway = Gateway(site_with(inputs=[{"feeds": "meter/2"} | one for one in inputs], **tables), Clock(), losses)

    def read(topic, payload, after_s=0, retained=False):
        """The last packet's fields, or the reason for dropping the message."""
        drops.clear()
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        gateway.readers[topic](Incoming(topic, data, retained), T0 + after_s)
        if news := gateway.take_newest():
            return news[-1][0].body.model_dump(exclude_none=True, exclude={"ts"})
        return drops[0].reason if drops else None

    read.drops, read.losses, read.topics = drops, losses, list(gateway.readers)
    return read


@pytest.mark.parametrize(
    ("preset", "topic", "payload", "result"),
    [
        ("tasmota", "tele/m/SENSOR", {"Time": "2023-11-15T00:00:00", "ENERGY": {"Power": 1500}}, 1.5),
        ("tasmota", "tele/m/SENSOR", {"ENERGY": {"Power": [1000, -200, 700]}}, 1.5),
        ("tasmota", "tele/m/SENSOR", {"ENERGY": {"Power": [1000, None]}}, "no_value"),
        ("tasmota", "tele/m/SENSOR", {"DS18B20": {"Temperature": 20}}, "no_value"),
        ("shelly-gen2", "m/status/em:0", {"id": 0, "n_current": None, "total_act_power": -1500.0}, -1.5),
        ("shelly-gen2", "m/status/em:0", {"total_act_power": None}, "no_value"),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": -1500}, -1.5),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": 1500, "energy_flow": "consuming"}, 1.5),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": 1500, "energy_flow": "producing"}, -1.5),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": -1500, "energy_flow": "producing"}, -1.5),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": 1500, "energy_flow": "sideways"}, "malformed"),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": True}, "malformed"),
        ("zigbee2mqtt", "zigbee2mqtt/m", {"power": "nan"}, "not_finite"),
        (
            "dsmr-reader",
            "m/json",
            {"electricity_currently_delivered": "2.000", "electricity_currently_returned": 0.5},
            1.5,
        ),
    ],
)
def test_each_preset(preset, topic, payload, result):
    assert reader({"preset": preset, "device": "m"})(topic, payload) == (
        result if isinstance(result, str) else {"p_kw": result}
    )


def test_phases_and_meters_add_up_only_while_all_are_fresh():
    read = reader({"preset": "shelly-gen1", "device": "m", "channels": [0, 1]}, {"topic": "pv", "p_kw": "", "sign": -1})
    phase = "shellies/m/emeter/{}/power".format
    assert [read(phase(0), 2000), read(phase(0), 3000), read(phase(1), 500)] == [None, "incomplete", None]
    assert read("pv", 1) == {"p_kw": 2.5}
    assert read(phase(1), 1e300) == "malformed"
    assert read("pv", 2, after_s=200) == {"p_kw": 1.5}
    assert read("pv", 2, after_s=301) == "incomplete"
    assert read("pv", 2, retained=True) == "old_retained"


def test_paths_and_optional_fields():
    power = {"path": ["a.l1", "a.l2.1"], "minus": "out", "scale": 1000}
    read = reader({"topic": "t", "p_kw": power, "q_kvar": "q", "energy_kwh": "e"})
    assert read("t", {"a": {"l1": 0.5, "l2": [9, 0.25]}, "out": 0.125, "q": None, "e": 7}) == {
        "p_kw": 625,
        "energy_kwh": 7,
    }


EM = {"id": 0, "total_act_power": 1500.0, "a_act_power": 500.0}
SWITCH = {"apower": 1500.0, "aenergy": {"total": 9000.0}, "ret_aenergy": {"total": 2000.0}}
TARIFFS = {"delivered_1": 4, "delivered_2": 3, "returned_1": 1.5, "returned_2": 0.5}
DSMR = {f"electricity_{k}": v for k, v in ({"currently_delivered": 1.5, "currently_returned": 0} | TARIFFS).items()}
GEN1 = {"power": 500, "total": 7000 / 3, "total_returned": 2000 / 3}
ROUNDS = {
    "tasmota": {"tele/m/SENSOR": {"ENERGY": {"Power": 1500, "Total": [3, 4], "ExportActive": 2}}},
    "shelly-gen2": {"m/status/em:0": EM, "m/status/emdata:0": {"total_act": 7000, "total_act_ret": 2000}},
    "shelly-gen2-em1": {
        "m/status/em1:0": {"act_power": 1500},
        "m/status/em1data:0": {"total_act_energy": 7000, "total_act_ret_energy": 2000},
    },
    "shelly-gen2-switch": {"m/status/switch:0": SWITCH},
    "shelly-gen2-pm1": {"m/status/pm1:0": SWITCH},
    "shelly-gen1": {f"shellies/m/emeter/{n}/{name}": value for n in range(3) for name, value in GEN1.items()},
    "zigbee2mqtt": {"zigbee2mqtt/m": {"power": 1500, "energy": 7, "produced_energy": 2}},
    "dsmr-reader": {"m/json": DSMR},
    "dsmr-reader-split": {f"m/reading/{name}": value for name, value in DSMR.items()},
}


@pytest.mark.parametrize("preset", ROUNDS)
def test_each_preset_maps_both_registers_and_never_half_a_round(preset):
    read = reader({"preset": preset, "device": "m"})
    readings = [read(topic, payload) for _ in range(2) for topic, payload in ROUNDS[preset].items()]
    counted = [reading for reading in readings if isinstance(reading, dict) and len(reading) > 1]
    assert counted == [pytest.approx({"p_kw": 1.5, "energy_kwh": 7, "export_kwh": 2})] * 2
    assert not read.losses.dropped


def test_a_device_without_an_export_register_gives_its_import():
    switch = reader({"preset": "shelly-gen2-switch", "device": "m"})
    assert switch("m/status/switch:0", {"apower": 10, "aenergy": {"total": 500}}) == {"p_kw": 0.01, "energy_kwh": 0.5}
    relay = reader({"preset": "shelly-gen1-relay", "device": "m"})
    relay("shellies/m/relay/0/power", 10)
    assert relay("shellies/m/relay/0/energy", 120_000) == {"p_kw": 0.01, "energy_kwh": 2}  # Watt-minutes.
    em = reader({"preset": "shelly-gen1", "device": "m", "channels": [0]})
    em("shellies/m/emeter/0/power", 10)
    assert [em("shellies/m/emeter/0/total", 500).get("energy_kwh") for _ in range(2)] == [None, 0.5]


def test_a_sum_has_no_register_from_before_an_outage_and_none_that_a_part_lacks():
    read = reader({"topic": ["a", "b"], "p_kw": "kw", "energy_kwh": "kwh"})
    read("a", {"kw": 1, "kwh": 10})
    assert read("b", {"kw": 1, "kwh": 20}) == {"p_kw": 2, "energy_kwh": 30}
    assert read("a", {"kw": 1, "kwh": 11}, after_s=30) == {"p_kw": 2}
    read("a", {"kw": 1}, after_s=3600)
    assert read("b", {"kw": 1, "kwh": 90}, after_s=3600) == {"p_kw": 2}
    assert read("a", {"kw": 1, "kwh": 80}, after_s=3630) == {"p_kw": 2, "energy_kwh": 170}

    mixed = reader({"topic": "a", "p_kw": "kw", "energy_kwh": "kwh"}, {"topic": "b", "p_kw": "kw"})
    mixed("b", {"kw": 1})
    assert mixed("a", {"kw": 1, "kwh": 10}) == {"p_kw": 2}


@pytest.mark.parametrize(
    ("keys", "kw", "notices"),
    [
        ({"p_kw": "a_act_power"}, 0.5, 0),
        ({"p_kw": {"path": "a_act_power"}}, 0.5, 0),
        ({"p_kw": "id"}, 7, 1),
        ({"p_kw": {"scale": 0.01}}, 15, 0),
        ({"topic": "m/status/em:0"}, 1.5, 0),
    ],
)
def test_a_changed_path_keeps_the_makers_scale_and_drops_registers_that_count_something_else(keys, kw, notices):
    with noticed() as said:
        read = reader({"preset": "shelly-gen2", "device": "m"} | keys)
    assert (read("m/status/em:0", EM | {"id": 7}), read.topics) == ({"p_kw": kw}, ["m/status/em:0"])
    assert sum("read as kW" in text for text in said) == notices


@pytest.mark.parametrize(
    ("device_kw", "counts", "rise_kwh"),
    [(-100, (50, 51, 52), 1), (-100, (-50, -51, -52), 1), (-100, (52, 51, 50), 1), (100, (50, 51, 52), -1)],
    ids=["rising", "negative", "falling", "a generator's"],
)
def test_under_sign_a_register_ends_up_moving_with_the_consumption(device_kw, counts, rise_kwh):
    read = reader({"topic": "t", "sign": -1, "p_kw": "kw", "energy_kwh": "kwh"})
    first, second, third = (read("t", {"kw": device_kw, "kwh": kwh}) for kwh in counts)
    assert (third["p_kw"], third["energy_kwh"] - second["energy_kwh"]) == (-device_kw, rise_kwh)
    assert first["energy_kwh"] == abs(counts[0])


def test_a_reversed_clamp_has_its_two_registers_swapped_and_a_reset_does_not_undo_that():
    read = reader({"preset": "tasmota", "device": "m", "sign": -1})
    for kwh in (1, 2, 3, 4, 0):
        reading = read("tele/m/SENSOR", {"ENERGY": {"Power": -1000, "Total": 9, "ExportActive": kwh}})
    assert reading == {"p_kw": 1, "energy_kwh": 0, "export_kwh": 9}


def test_a_missing_direction_is_not_read_as_import():
    own = reader({"preset": "zigbee2mqtt", "device": "m", "p_kw": {"direction": "energy_flow_a"}})
    assert own("zigbee2mqtt/m", {"power": 1500}) == "no_value"
    assert "energy_flow_a" in str(own.drops[0])
    preset = reader({"preset": "zigbee2mqtt", "device": "m"})
    preset("zigbee2mqtt/m", {"power": 1500, "energy_flow": "producing"})
    assert preset("zigbee2mqtt/m", {"power": 1500}) == "no_value"


@pytest.mark.parametrize("bad", [{"q": "n/a"}, {"q": "inf"}, {"q": 1e6}, {"v": 230}, {"e": True}, {"e": 1e300}])
def test_a_bad_optional_field_is_counted_and_costs_no_other(bad):
    fields = {"p_kw": "p", "q_kvar": "q", "voltage_pu": "v", "energy_kwh": "e"}
    read = reader({"topic": "t"} | fields)
    assert read("t", dict.fromkeys("pqve", 1) | bad) == {name: 1 for name, key in fields.items() if key not in bad}
    assert read.losses.dropped.total() == 1


def test_the_head_a_target_sun_a_battery_and_voltages_come_over_villas():
    buyer = {"id": "b", "bus": 2, "solar_kw": 50}
    battery = {"id": "store", "bus": 3, "power_kw": 100, "capacity_kwh": 200}
    charge = {"signal": "battery/store/stored_kwh", "scale": 2}
    signals = ["head/p_kw", "target/p_kw", "solar/b/p_kw", "battery/store/p_kw", charge, "meter/2/p_kw"]
    node = {"in_topic": "v", "inputs": [*signals, "meter/2/voltage_pu", "meter/2/voltage_pu"]}
    site = site_with(buyers=[buyer], batteries=[battery], operator={"head": "follow"}, villas=[node])
    gateway = Gateway(site, Clock(), Losses())
    gateway.readers["v"](Incoming("v", b'[{"data": [3000.0, 2900, 20.0, -30.0, 40.0, 60.0, 0.9, 1.0]}]'), T0)
    assert {name_of(body.kind, to): body.model_dump(exclude_unset=True) for (to, body), _ in gateway.take_newest()} == {
        "head": {"ts": T0, "p_kw": 3000},
        "target": {"ts": T0, "p_kw": 2900},
        "solar/b": {"ts": T0, "p_kw": 20},
        "battery/store": {"ts": T0, "p_kw": -30, "stored_kwh": 80},
        "meter/2": {"ts": T0, "p_kw": 60, "voltage_pu": 0.95},
    }

    set_points, wire = SetPoints(site), Wire(signal="dispatch/store/p_kw", scale=0.001)
    set_points.take("store", Dispatch(cycle=1, valid_for_s=5, price_per_mwh=1, p_kw=-30), T0)
    assert [set_points.raw(wire, T0 + after_s) for after_s in (4.9, 5.1)] == [-30_000, 0]


def test_villas_counts_what_never_came_and_follows_a_restart_whose_first_sample_was_missed():
    read = reader(villas=[VILLAS])

    def sample(number, after_s=0):
        return read("v", [{"sequence": number, "data": [1.0, 0.0, 0.0]}], after_s)

    for number in (100, 110, 120, 150):  # Decimated by ten.
        sample(number)
    assert read.losses.dropped == {"never_arrived": 2}
    assert [sample(3), sample(13, after_s=0.5), sample(23, after_s=1.1)] == [*["out_of_sequence"] * 2, {"p_kw": 1}]
    assert read("v", b'[{"sequence": 99, "data": [1.0, 0.0, 0.0]}, {"sequ') == "malformed"
    assert "Lower vectorize" in str(read.drops[0])


def test_no_payload_of_a_device_raises():
    fields = {"p_kw": {"path": "p", "direction": "d", "optional": "d"}, "energy_kwh": "e", "export_kwh": "x"}
    read = reader({"topic": ["a", "b"], "sign": -1, "ts": "ts"} | fields, villas=[VILLAS | {"time": "origin"}])
    leaves = st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from([T0, 5, 10**400, "1", "export"])
    values = st.recursive(leaves, lambda inner: st.lists(inner, max_size=4), max_leaves=5)
    times = st.just(T0) | values | st.fixed_dictionaries({"origin": st.just([int(T0), 0]) | values})
    bodies = st.fixed_dictionaries(
        {"ts": times, "p": values}, optional=dict.fromkeys([*"dex", "data", "sequence"], values)
    )

    @given(st.sampled_from("abv"), bodies | st.lists(bodies, max_size=2) | values | st.binary(max_size=5))
    def check(topic, payload):
        result = read(topic, payload)
        assert not isinstance(result, dict) or abs(result["p_kw"]) < 10_000

    check()


def test_a_pool_that_gives_its_power_gives_its_busy_servers():
    assert reader({"feeds": "pool/dc31", "topic": "t", "p_kw": ""})("t", 2300) == {"p_kw": 2300, "busy_servers": 9000}


def test_villas_sequence_numbers_must_rise_and_zero_restarts():
    read = reader(villas=[VILLAS])

    def samples(*numbers):
        return read("v", [{"ts": {"origin": [1, 0]}, "sequence": n, "data": [n, False, 0.001]} for n in numbers])

    assert [samples(7), samples(7), samples(9, 8), samples(0), samples(1)] == [
        {"p_kw": 8}, "out_of_sequence", {"p_kw": 10}, {"p_kw": 1}, {"p_kw": 2}
    ]  # fmt: skip
    assert read("v", [{"sequence": 5, "data": [1.0]}]) == read("v", "text") == "malformed"


def test_a_meter_with_no_reactive_power_gets_the_nominal_power_factor(site):
    bench = Bench(site)
    bench.send(18, MeterReading(p_kw=45))
    assert bench.controller.flow_request(T0).kvar[17] == pytest.approx(45 * 40 / 90)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"inputs": [{"feeds": "meter/2", "preset": "tasmotta"}]}, "did you mean 'tasmota'?"),
        (
            {"inputs": [{"feeds": "meter/2", "preset": "tasmota"}]},
            "the name that the device has in tele/{device}/SENSOR",
        ),
        ({"inputs": [{"feeds": "meter/34", "topic": "t", "p_kw": ""}]}, "'meter/34' is no measurement of the site"),
        ({"inputs": [{"feeds": "meter/2", "topic": "t/#", "p_kw": ""}]}, "no + or #"),
        ({"inputs": [{"feeds": "meter/2", "topic": "t"}]}, "must give p_kw"),
        ({"inputs": [{"feeds": "meter/2", "topic": "t", "p_kw": ""}] * 2}, "t would count twice"),
        ({"inputs": [{"feeds": "wind/wind2", "topic": ["a", "b"], "speed_m_s": ""}]}, "speeds do not add up"),
        ({"villas": [{"in_topic": "v", "inputs": ["meter/2/kw"]}]}, "meter/2 has no kw"),
        ({"villas": [{"out_topic": "v", "outputs": ["dispatch/dc31/covered_kw"]}]}, "there is no signal"),
        (
            {
                "modbus": [
                    {
                        "host": "h",
                        "outputs": [{"signal": "dispatch/dc31/p_kw", "address": a, "type": "int32"} for a in (0, 1)],
                    }
                ]
            },
            "overlaps",
        ),
    ],
    ids=range(10),
)
def test_wrong_wiring_is_named(tables, said):
    with pytest.raises(ValidationError, match=re.escape(said)):
        site_with(**tables)


def test_the_acl_lets_devices_and_the_daemon_meet():
    users = permissions(site_with(villas=[VILLAS | {"out_topic": "w", "outputs": ["dispatch/dc31/p_kw"]}]))
    assert users["devices"] == [("write", "/v"), ("read", "/w")]
    assert {("read", "/v"), ("write", "/w")} < set(users["gridtick"])


def test_the_schemas_in_the_docs_are_current_and_fit_real_messages(site):
    text = invoke("schema").stdout
    assert (ROOT / "docs/messages.schema.json").read_text() == text
    bench, schema = Bench(site), json.loads(text)
    bench.run(1)
    jsonschema.validate({body.kind: body.model_dump(exclude_unset=True) for _, body in bench.packets}, schema)
    jsonschema.validate({"meter": {"ts": "2023-11-14T23:00:00Z", "p_kw": 1}}, schema)
    with pytest.raises(jsonschema.ValidationError, match="p_kw"):
        jsonschema.validate({"meter": {"kw": 1}}, schema)
