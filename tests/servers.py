"""Mosquitto and PostgreSQL, started on free loopback ports and stopped again."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from gridtick.protocols.mqtt.broker import Broker
from gridtick.simulators.broker import free_port
from rig import eventually, program, running


@contextmanager
def mosquitto_process(config, port):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running([program("mosquitto"), "-c", config], stderr=subprocess.DEVNULL) as process:
        eventually(listens, "Mosquitto")
        yield process


def plain_config(folder, port):
    (folder / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    return folder / "mosquitto.conf"


@contextmanager
def mosquitto(folder):
    port = free_port()
    with mosquitto_process(plain_config(folder, port), port):
        yield Broker("127.0.0.1", port)


@contextmanager
def readable_folder():
    """For files that Mosquitto opens after it has left root for a user of its own."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


class Postgres:
    def __init__(self, folder):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [program("initdb")]
        self._bin, self._folder, self._port, self._count = Path(found[-1]).parent, folder, free_port(), 0
        self._user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL will not run as root.
        if self._user:
            shutil.chown(folder, self._user)
        self._run("initdb", "-A", "trust", "-U", "gridtick", "-E", "UTF8", "--no-sync")

    @property
    def pid(self):
        return int(Path(self._folder, "data/postmaster.pid").read_text().split()[0])

    def control(self, action):
        options = f"-h 127.0.0.1 -p {self._port} -k ''"
        self._run("pg_ctl", action, "-w", "-m", "fast", "-o", options, "-l", f"{self._folder}/log")

    def new_database(self):
        self._count += 1
        server = f"postgresql://gridtick@127.0.0.1:{self._port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"create database books{self._count}")
        return f"{server}/books{self._count}"

    def _run(self, name, *arguments):
        command = [self._bin / name, "-D", f"{self._folder}/data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL, timeout=60)


@contextmanager
def postgresql():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        server.control("start")
        try:
            yield server
        finally:
            server.control("stop")
