import json
import re

import jsonschema
import pytest
from pydantic import ValidationError

from gridtick.protocols.devices.gateway import DeviceTopics
from gridtick.protocols.messages import MeterReading
from gridtick.protocols.mqtt.mosquitto import permissions
from gridtick.protocols.mqtt.topics import Rejected
from rig import ROOT, T0, Bench, invoke, site_with

VILLAS = {"in_topic": "v", "inputs": ["meter/2/p_kw", "", {"signal": "meter/2/p_kw", "scale": 1000}]}


def reader(*inputs, **tables):
    topics = DeviceTopics(site_with(inputs=[{"feeds": "meter/2"} | one for one in inputs], **tables))

    def read(topic, payload, after_s=0, retained=False):
        """The last packet's fields, or the reason for dropping the message."""
        try:
            packets = topics.read(topic, json.dumps(payload).encode(), T0 + after_s, retained)
        except Rejected as rejected:
            return rejected.reason
        return packets[-1].body.model_dump(exclude_none=True, exclude={"ts"}) if packets else None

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
