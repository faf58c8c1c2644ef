"""What crosses the boundary: messages and topics, the MQTT link, the site file and data files. Input is checked here,
once, and trusted inside. Data files are in `protocols.files`, which imports pandas."""

from .errors import InputError
from .messages import Packet
from .site.loading import load_site
from .site.model import Site

__all__ = ["InputError", "Packet", "Site", "load_site"]
