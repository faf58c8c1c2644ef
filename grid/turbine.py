"""What a turbine gives."""

import math

import numpy as np
from numpy.typing import ArrayLike


def rotor_power_kw(speed_m_s: float, radius_m: float, power_coefficient: float, air_density_kg_m3: float) -> float:
    """Half of air density x swept area x power coefficient x speed cubed, with no cut-in, rating or cut-out."""
    return 0.5 * air_density_kg_m3 * math.pi * radius_m**2 * power_coefficient * speed_m_s**3 / 1000


def power_curve(speed_m_s: ArrayLike, cut_in_m_s: float, rated_m_s: float, cut_out_m_s: float) -> np.ndarray:
    """Output as a share of the rating: cubic in the speed from cut-in to rated, and zero past cut-out."""
    speed = np.asarray(speed_m_s, dtype=float)
    return ((speed**3 - cut_in_m_s**3) / (rated_m_s**3 - cut_in_m_s**3)).clip(0, 1) * (speed <= cut_out_m_s)
