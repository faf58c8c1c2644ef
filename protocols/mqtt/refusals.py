"""What a broker will not take, and the words for it.

MQTT 3.1.1 gives a broker no way to say why it hangs up. So the first retained message, and each that is far larger than
any before it, is a trial: a ping follows it, and the answer shows that the broker took it. A broker that hangs up twice
on the same kind of trial is spared that kind, and the rest goes on.
"""

import math
import time
from collections import Counter, deque
from typing import NamedTuple

from aiomqtt.exceptions import MqttConnectError

from ..errors import InputError
from .broker import Broker
from .connection import HungUp, Silent
from .frames import Outgoing

_STRIKES = 2  # One hang-up may be a broker that happened to restart.
_RETRY_SIZE_S = 600.0
_LISTED = 3


class _Trial(NamedTuple):
    ping: int
    topic: str
    size: int
    retained: bool


class Refusals:
    """`retains` says whether to ask the broker to retain."""

    def __init__(self, broker: Broker) -> None:
        self.retains = True
        self._broker = broker
        self._filters: list[str] = []
        self._strikes: Counter[str] = Counter()
        self._trials: deque[_Trial] = deque()
        self._answers = 0
        self._largest_tried = 0
        self._tried_retain = False
        self._too_large: _Trial | None = None
        self._too_large_until = -math.inf

    @property
    def fault(self) -> str | None:
        """What does not work, although there is a connection."""
        faults = []
        if self._filters:
            listed = ", ".join(self._filters[:_LISTED])
            if len(self._filters) > _LISTED:
                listed += f" and {len(self._filters) - _LISTED} more"
            faults.append(
                f"{self._broker} refused the subscription to {listed}. "
                f"Allow {_user(self._broker)} to subscribe to that in the broker's ACL, and restart"
            )
        if (trial := self._too_large) and time.monotonic() < self._too_large_until:
            faults.append(
                f"{self._broker} hangs up on packets of {trial.size:,} bytes, so {trial.topic} is not sent. "
                "Raise its limit, which is max_packet_size in Mosquitto"
            )
        return "; ".join(faults) or None

    def connecting(self) -> None:
        self._trials.clear()
        self._answers = 0
        self._largest_tried = 0
        self._tried_retain = False

    def subscribed(self, refused: list[str]) -> None:
        self._filters = refused

    def is_too_large(self, size: int) -> bool:
        if self._too_large is None or time.monotonic() > self._too_large_until:
            return False
        return size > 0.9 * self._too_large.size  # The next on that topic may be a few digits shorter.

    def is_trial(self, message: Outgoing, size: int, ping: int) -> bool:
        """If it is, the ping with this number must follow it."""
        first_retained = message.retain and not self._tried_retain
        if not first_retained and size <= max(self._largest_tried, 500):
            return False
        self._tried_retain |= message.retain
        self._largest_tried = max(self._largest_tried, size)
        self._trials.append(_Trial(ping, message.topic, size, first_retained))
        return True

    def answered(self) -> None:
        self._answers += 1
        if self._trials and self._trials[0].ping == self._answers:
            trial = self._trials.popleft()
            del self._strikes["retain" if trial.retained else trial.topic]

    def explain(self, error: Exception, client_id: str, accepted: bool, has_will: bool) -> str:
        """Why a connection ended, and what to do. It also learns from it."""
        if isinstance(error, Silent):
            return f"{error}. Check that it is running, and the network"
        if isinstance(error, MqttConnectError):
            if "identifier" in str(error).lower():
                return f"it refuses the client id '{client_id}'. Allow ids that start with gridtick"
            return f"it refuses the connection: {error}. Its log says why"
        if not isinstance(error, HungUp):
            return f"{error}. Check that the broker is running, and its address"
        if not accepted:
            return self._explain_no_welcome(error, has_will)
        if not self._trials:
            return (
                "the broker closed the connection. Its log says why: it may have stopped, its ACL or size limit may "
                f"forbid a message, or another client may have taken the id '{client_id}'"
            )
        trial = self._trials[0]
        if trial.retained:
            self._strikes["retain"] += 1
            self.retains = self._strikes["retain"] < _STRIKES
            return f"the broker closed the connection at a retained message on {trial.topic}. Check its log and its ACL"
        self._strikes[trial.topic] += 1
        if self._strikes[trial.topic] >= _STRIKES:
            self._too_large = trial
            self._too_large_until = time.monotonic() + _RETRY_SIZE_S
        return (
            f"the broker closed the connection at a packet of {trial.size:,} bytes on {trial.topic}. Check its log, "
            "its ACL and its size limit, which is max_packet_size in Mosquitto"
        )

    def _explain_no_welcome(self, error: HungUp, has_will: bool) -> str:
        """A broker without retained messages hangs up on a retained last will. If it also hangs up on one that is not
        retained, the cause is another."""
        if has_will and self.retains:
            self._strikes["will"] += 1
            self.retains = self._strikes["will"] < _STRIKES
        elif has_will:
            self.retains = True
            del self._strikes["will"]
        detail = f" ({error})" if str(error) else ""
        return (
            f"the broker closed the connection before it had accepted it{detail}. Check its log, and whether this "
            "port needs TLS (mqtts://) or a client certificate"
        )


def refuse_to_retry(broker: Broker, error: Exception) -> None:
    """Raises InputError if no further try can do better."""
    said = str(error).lower()
    if isinstance(error, MqttConnectError) and ("authori" in said or "password" in said):
        raise InputError(f"{broker} refused {_user(broker)}. Check the user in the URL, and GRIDTICK_MQTT_PASSWORD")
    if "certificate_verify_failed" in said:
        raise InputError(f"{broker} is not trusted: {error}. Check its host name, and GRIDTICK_MQTT_CA_FILE")


def _user(broker: Broker) -> str:
    return f"the user '{broker.username}'" if broker.username else "a client with no user name"
