"""What a turbine gives."""

import math


def rotor_power_kw(speed_m_s: float, radius_m: float, power_coefficient: float, air_density_kg_m3: float) -> float:
    """Half of air density x swept area x power coefficient x speed cubed, with no cut-in, rating or cut-out."""
    return 0.5 * air_density_kg_m3 * math.pi * radius_m**2 * power_coefficient * speed_m_s**3 / 1000
