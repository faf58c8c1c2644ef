"""Bounds on one number. Python's `min` and `max` take three times as long, and a cycle has dozens of them."""

from typing import TypeVar

Number = TypeVar("Number", bound=float)


def within(value: Number, least: Number, most: Number) -> Number:
    if value < least:
        value = least
    return most if value > most else value


def lesser(one: Number, other: Number) -> Number:
    return other if other < one else one


def greater(one: Number, other: Number) -> Number:
    return other if other > one else one
