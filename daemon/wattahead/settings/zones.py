"""Time zones as people type them."""

from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones


def named_zone(name: str) -> ZoneInfo:
    """Case does not matter. The ValueError suggests a name."""
    try:
        return ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in zones:
        return ZoneInfo(zones[name.lower()])
    # Only places: to CEST, the nearest name is EST.
    places = {lower: zone for lower, zone in zones.items() if "/" in zone and not zone.startswith("Etc/")}
    places |= {lower.rpartition("/")[2]: zone for lower, zone in places.items()}
    close = get_close_matches(name.lower(), places, 1, 0.8)
    advice = f'did you mean "{places[close[0]]}"?' if close else 'give a name such as "Europe/London" or "UTC"'
    raise ValueError(f'"{name}" is not a time zone; {advice}')
