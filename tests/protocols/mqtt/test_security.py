"""Mosquitto with TLS, passwords and the ACL that `gridtick init --mosquitto` writes."""

import getpass
import os
import subprocess

import pytest

from gridtick.protocols import InputError
from gridtick.protocols.mqtt.broker import Broker
from gridtick.simulators.broker import free_port
from rig import Console, daemon, invoke, program
from servers import mosquitto_process


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("mosquitto"), free_port()
    invoke("init", folder / "site.toml", "--mosquitto", folder)

    def run(name, arguments):
        subprocess.run([program(name), *arguments.split()], cwd=folder, check=True, capture_output=True)

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    run("openssl", f"{new} -keyout ca.key -out ca.crt -subj /CN=ca -addext keyUsage=keyCertSign")
    for name in ("server", "client"):
        signed = "-CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        run("openssl", f"{new} -keyout {name}.key -out {name}.crt -subj /CN={name} {signed}")
    for user in ("gridtick", "wind2", "wind6", "dc31"):
        run("mosquitto_passwd", f"-b passwords {user} {user}-s3cret")
    config = folder / "mosquitto.conf"
    text = config.read_text().replace("listener 8883", f"listener {port}").replace("#require_", "require_")
    config.write_text(f"user {getpass.getuser()}\n{text}")
    with mosquitto_process(config, port):
        yield folder, Broker("127.0.0.1", port)


def environment(folder, **changes):
    files = {"CA_FILE": "ca.crt", "CERT_FILE": "client.crt", "KEY_FILE": "client.key"}
    settings = {name: str(folder / file) for name, file in files.items()} | changes
    return os.environ | {f"GRIDTICK_MQTT_{name}": value for name, value in settings.items()}


def console_of(user, folder, broker):
    tls = ["--cafile", folder / "ca.crt", "--cert", folder / "client.crt", "--key", folder / "client.key"]
    return Console(broker, login=[*tls, "-u", user, "-P", f"{user}-s3cret"])


@pytest.mark.slow
def test_each_participant_publishes_only_its_own_topics(secure, tmp_path):
    folder, broker = secure
    (tmp_path / "password").write_text("gridtick-s3cret\n")
    env = environment(folder, PASSWORD_FILE=str(tmp_path / "password"))
    with (
        console_of("gridtick", *secure).listening() as console,
        daemon(f"mqtts://gridtick@127.0.0.1:{broker.port}", tmp_path, env=env),
    ):
        console.until("status", lambda status: status["state"] == "online")
        wind2 = console_of("wind2", *secure)
        wind2.publish("bid/dc31", {"price_per_mwh": 0})
        wind2.publish("dispatch/dc31", {"reduction_kw": 999, "price_per_mwh": 0})
        wind2.publish("wind/wind6", {"speed_m_s": 0})
        wind2.publish("wind/wind2", {"speed_m_s": 0})
        console.until("dispatch/wind2", lambda order: order["covered_kw"] == 100)
        console_of("dc31", *secure).publish("bid/dc31", {"price_per_mwh": 0})
        console.until("dispatch/wind2", lambda order: order["covered_kw"] == 0)
    assert 60 < max(order["reduction_kw"] for order in console.on("dispatch/dc31")) < 70
    assert not any(order["covered_kw"] for order in console.on("dispatch/wind6"))
    assert "s3cret" not in (tmp_path / "log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "said"),
    [({"PASSWORD": "wr0ng"}, "refused the user 'gridtick'"), ({"PASSWORD": "wr0ng", "CA_FILE": ""}, "is not trusted")],
)
def test_a_wrong_password_or_an_unknown_certificate_is_refused_clearly(secure, tmp_path, changes, said):
    folder, broker = secure
    with daemon(f"mqtts://gridtick@127.0.0.1:{broker.port}", tmp_path, env=environment(folder, **changes)) as process:
        assert process.wait(60) == 2
    log = (tmp_path / "log").read_text()
    assert said in log
    assert "wr0ng" not in log
    assert "Traceback" not in log


def test_a_password_is_never_taken_from_the_url_or_shown(monkeypatch):
    with pytest.raises(InputError, match="GRIDTICK_MQTT_PASSWORD") as error:
        Broker.parse("mqtt://me:s3cret@127.0.0.1")
    monkeypatch.setenv("GRIDTICK_MQTT_PASSWORD", "s3cret")
    broker = Broker.parse("mqtt://me@127.0.0.1")
    assert broker.password == "s3cret"
    assert "s3cret" not in f"{error.value} {broker} {broker!r}"


def test_a_second_init_keeps_the_passwords(secure):
    folder, _ = secure
    before = {name: (folder / name).read_text() for name in ("passwords", "mosquitto.conf", "site.toml")}
    assert invoke("init", folder / "site.toml", "--mosquitto", folder).exit_code == 0
    assert before == {name: (folder / name).read_text() for name in before}
