"""A 10 ms distribution market in which data centers and batteries cancel the fluctuation of wind and sun."""

from .moved import keep_released_paths

keep_released_paths()
