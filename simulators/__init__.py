"""The field: weather, meters, a twin of each participant and the feeder's physics, and a broker to put between it and
the daemon. It shares the site file and the messages with the controller, and no state."""

from .field import Field
from .head_power import Minute, Totals
from .twins.pool_model import PoolModel, PoolModelError, SetPoint
from .weather.wind import synthetic_wind

__all__ = ["Field", "Minute", "PoolModel", "PoolModelError", "SetPoint", "Totals", "synthetic_wind"]
