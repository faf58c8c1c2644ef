"""Bounds on one number. Python's `min` and `max` take four times as long, and a cycle has dozens of them."""


def within(value: float, least: float, most: float) -> float:
    if value < least:
        value = least
    return most if value > most else value


def lesser(one: float, other: float) -> float:
    return other if other < one else one


def greater(one: float, other: float) -> float:
    return other if other > one else one
