"""Signs that a meter's unit, sign or wiring is not what the config says. They are reported, never corrected."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

from wattahead.settings.meters import MeterSettings

Doubts = dict[str, str]
"""A sentence that says what to change, by kind of doubt."""

_LEAST_HOME_PEAK_W = 20.0  # a router and a fridge draw more; 20 kW is more than a home averages
_MOST_HOME_FLOOR_W = 50_000.0
_NEGATIVE_W = -30.0  # beyond a clamp's noise and an inverter's standby
_RISES_OF_A_COUNTER = 20
_WIRING_SLACK_W = 100.0  # meters disagree by a few percent, and sample at different moments
_WIRING_SLACK = 0.1


def meter_doubts(settings: MeterSettings, recent_w: Sequence[float], peak_w: float, has_battery: bool) -> Doubts:
    """`recent_w` holds no NaN; `peak_w` is the largest magnitude ever seen."""
    doubts: Doubts = {}
    if not recent_w or settings.role == "temperature":
        return doubts
    lowest_w, highest_w = min(recent_w), max(recent_w)
    whole_home = settings.role == "mains" or (settings.role == "grid" and not has_battery)  # a battery zeroes it
    if whole_home and 0 < peak_w < _LEAST_HOME_PEAK_W:
        right = "kWh" if settings.unit == "Wh" else "kW"
        doubts["unit"] = (
            f"Likely wrong unit: the whole home never drew more than {peak_w:.3g} W. "
            f'If the meter reports {right}, set unit = "{right}".'
        )
    elif lowest_w > _MOST_HOME_FLOOR_W:
        doubts["unit"] = f"Likely wrong unit: it never reads less than {lowest_w:.0f} W. Check `unit`."
    elif settings.role not in ("solar", "battery") and _only_rises(recent_w):
        doubts["unit"] = 'Likely wrong unit: it only ever rises. If it is a counter, set unit = "kWh" or "Wh".'
    if lowest_w < _NEGATIVE_W and settings.role not in ("grid", "battery"):
        flip = "remove `invert`" if settings.invert else "set invert = true"
        if settings.role == "mains":
            doubts["sign"] = (
                f'Likely wrong sign or role: it reads {lowest_w:.0f} W. If the home exports, set role = "grid"; '
                f"if the clamp is reversed, {flip}."
            )
        elif highest_w < -lowest_w:
            doubts["sign"] = f"Likely wrong sign: it reads {lowest_w:.0f} W, and should be positive; {flip}."
    return doubts


def _only_rises(values: Sequence[float]) -> bool:
    if len(values) <= _RISES_OF_A_COUNTER or values[-1] <= values[0]:
        return False
    steps = [later - earlier for earlier, later in pairwise(values)]
    return min(steps) >= 0 and sum(step > 0 for step in steps) >= _RISES_OF_A_COUNTER


def wiring_doubts(meters: Mapping[str, MeterSettings], power_w: Mapping[str, float]) -> dict[str, str]:
    """By meter, what cannot be true of these simultaneous readings."""
    roles = {settings.role for settings in meters.values()}
    supply_roles = ("mains",) if "mains" in roles else ("grid", "solar", "battery")
    supplies = [name for name, settings in meters.items() if settings.role in supply_roles]
    total_w = sum(power_w[name] for name in supplies)
    if not roles & {"mains", "grid"} or is_net_power(meters) or math.isnan(total_w):
        return {}
    if "mains" not in roles and total_w < -_WIRING_SLACK_W - _WIRING_SLACK * max(abs(power_w[n]) for n in supplies):
        doubt = (
            f"Likely wrong sign: grid, solar and battery add up to {total_w:.0f} W. "
            "Import, generation and discharge must be positive; see `invert`."
        )
        return {name: doubt for name in supplies if meters[name].role == "grid"}
    loads_w = {name: power_w[name] for name, s in meters.items() if s.role == "appliance" and power_w[name] > 0}
    deferrable_w = sum(load_w for name, load_w in loads_w.items() if meters[name].deferrable)
    doubts = {}
    for name, load_w in loads_w.items():
        drawn_w = deferrable_w if meters[name].deferrable and load_w > _WIRING_SLACK_W else load_w
        if total_w >= 0 and drawn_w - total_w > _WIRING_SLACK_W + _WIRING_SLACK * drawn_w:
            subject = "it draws" if drawn_w == load_w else "the deferrable meters draw"
            doubts[name] = (
                f"Check the wiring: {subject} {drawn_w:.0f} W while the whole home reads {total_w:.0f} W. "
                "If it is wired outside the mains meter, add its topic to that meter's `topic` list."
            )
    return doubts


def is_net_power(meters: Mapping[str, MeterSettings]) -> bool:
    """With only a grid meter, what the panels supply is unseen: `total` is net power, and may be negative."""
    roles = {settings.role for settings in meters.values()}
    return "grid" in roles and not roles & {"mains", "solar"}
