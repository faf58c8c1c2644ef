"""The site file, with every table of it, and the data files that it names."""

from .model import Site

__all__ = ["Site"]
