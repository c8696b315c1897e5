"""Conversion of a plan's metres to WGS 84 degrees, on a plane that is good to decimetres within 1 km of the origin."""

import math

_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def to_degrees(origin: tuple[float, float], bearing: float, x: float, y: float) -> tuple[float, float]:
    """Return the latitude and longitude of a place on a plan whose +y axis has the heading `bearing`."""
    latitude, turn = math.radians(origin[0]), math.radians(bearing)
    east, north = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    across_m = _RADIUS_M / math.sqrt(flattening)
    along_m = across_m * (1 - _ECCENTRICITY_SQUARED) / flattening
    longitude = origin[1] + math.degrees(east / (across_m * math.cos(latitude)))
    return round(origin[0] + math.degrees(north / along_m), 8), round((longitude + 180) % 360 - 180, 8)
