"""What crosses the boundary: messages and topics, the MQTT link, the site file and data files. Input is checked here,
once, and trusted inside. Data files are in `protocols.wind` and its neighbours, which import pandas."""

from .errors import InputError
from .messages import Packet
from .site import Site
from .sitefile import load_site

__all__ = ["InputError", "Packet", "Site", "load_site"]
