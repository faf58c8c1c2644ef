import json
import threading

from gridtick.experiments.bench.raw_client import RawClient
from gridtick.experiments.listen import listen
from gridtick.experiments.listen_doubts import Series, doubts
from gridtick.protocols.mqtt.merging import Sample
from rig import T0, site_with
from servers import mosquitto


def test_each_input_is_shown_with_what_is_missing_or_suspect_and_nothing_is_published(tmp_path):
    site = site_with(
        inputs=[
            {"feeds": "meter/2", "preset": "tasmota", "device": "m"},
            {"feeds": "meter/4", "preset": "shelly-gen2", "device": "s"},
            {"feeds": "meter/6", "topic": "clamp", "p_kw": "w"},
        ]
    )
    messages = [
        ("tele/m/SENSOR", json.dumps({"ENERGY": {"Power": -50_000, "Total": 7}})),
        ("clamp", '{"w": 60000}'),
        ("gridtick/ieee33/wind/wind2", '{"speed_m_s": 5, "ts": 1700000000}'),
        ("gridtick/ieee33/wind/wind4", '{"speed_m_s": 5}'),
        ("gridtick/ieee33/wind/typo", '{"speed_m_s": 5}'),
    ]
    all_heard = threading.Event()
    with mosquitto(tmp_path) as broker:
        field = RawClient(broker, "#")

        def on_news(line):
            if line.startswith("Listening"):
                field.publish(messages)
            elif line.startswith("wind/typo"):
                all_heard.set()

        heard = {one.topic: one for one in listen(site, broker, 60, on_news, all_heard.is_set)}
        field.wait_until_read()
        assert len(field.receive(0)) == len(messages)
        field.close()

    notes = {topic: " ".join(one.notes) for topic, one in heard.items()}
    assert (heard["meter/2"].count, heard["meter/2"].last) == (1, {"p_kw": -50, "energy_kwh": 7})
    assert (heard["wind/wind4"].last, notes["wind/wind4"], notes["wind/wind6"]) == ({"speed_m_s": 5}, "", "not heard")
    assert "give sign = -1" in notes["meter/2"]
    assert "Generic status update over MQTT" in notes["s/status/em:0"]
    assert "1 implausible: p_kw is 60000" in notes["meter/6"]
    assert "behind this machine's" in notes["wind/wind2"]
    assert "unknown_participant" in notes["wind/typo"]


def test_a_register_in_watt_hours_is_doubted_and_a_coarse_one_is_not(site):
    def doubted(register):
        series = Series()
        for second in range(200):
            series.add(Sample(T0 + second, None, {"p_kw": 100.0, "energy_kwh": register(second * 100 / 3600)}))
        return [series.per_s, *doubts(site, "meter/2", series)]

    assert doubted(lambda kwh: kwh // 1) == [1]
    assert "Check the scale and sign of both" in doubted(lambda kwh: 1000 * kwh)[1]
