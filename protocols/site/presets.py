"""Fills an [[inputs]] table in from its preset, without letting the preset contradict the table's own keys."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import notice

PRESETS = tomllib.loads((Path(__file__).parent / "presets.toml").read_text(encoding="utf-8"))
ENERGY_FIELDS = ("energy_kwh", "export_kwh")
_PER_WATT = 0.001


def with_preset(name: str, keys: dict[str, Any]) -> dict[str, Any]:
    preset = dict(PRESETS[name])
    in_watts = preset.pop("in_watts", None)
    registers = {field: preset.pop(field) for field in ENERGY_FIELDS if field in preset}
    table = preset | keys
    table["p_kw"] = _power(name, preset["p_kw"], keys.get("p_kw", {}), in_watts)
    for field in ("q_kvar", *ENERGY_FIELDS):
        if isinstance(path := keys.get(field), str) and in_watts and re.fullmatch(in_watts, path):
            table[field] = {"path": path, "scale": _PER_WATT}
    if _registers_fit(preset, registers, table):
        table |= registers
    return table


def _power(name: str, preset: dict[str, Any], own: Any, in_watts: str | None) -> Any:
    """A table's keys go on top of the preset's. A bare path keeps the preset's scale if the maker gives it in watts."""
    if isinstance(own, dict):
        if "direction" in own:  # One that the user names must be there.
            preset = {key: value for key, value in preset.items() if key != "optional"}
        return preset | own
    if not isinstance(own, str) or in_watts is None:
        return own
    if own == preset.get("path", ""):
        return preset
    if re.fullmatch(in_watts, own):
        return {"path": own, "scale": _PER_WATT}
    notice(
        f"p_kw = '{own}' is no field that {name} is known to give in watts, so it is read as kW. "
        f'If it is in watts, write p_kw = {{ path = "{own}", scale = 0.001 }}'
    )
    return own


def _registers_fit(preset: dict[str, Any], registers: dict[str, Any], table: dict[str, Any]) -> bool:
    """The preset's registers count the preset's power. Beside another, such as one phase's, they bill wrongly."""
    if not str(table.get("feeds")).startswith(("meter/", "tenant/")) or any(key in table for key in ENERGY_FIELDS):
        return False
    power = table["p_kw"]
    if not isinstance(power, dict) or any(power.get(k) != preset["p_kw"].get(k) for k in ("path", "minus", "scale")):
        return False
    on_other_topics = any("topic" in register for register in registers.values())
    return not on_other_topics or all(table.get(key) == preset.get(key) for key in ("topic", "minus_topic"))
