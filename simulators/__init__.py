"""The field: wind, meters, server pools and the feeder's physics, and a broker to put between it and the daemon.
It shares the site file and the messages with the controller, and no state."""

from .field import Field
from .wind import synthetic_wind

__all__ = ["Field", "synthetic_wind"]
