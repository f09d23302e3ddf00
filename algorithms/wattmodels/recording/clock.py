"""Carry a `Past` over a jump of the wall clock."""

from dataclasses import replace

from wattmodels.recording.slots import blank_slots
from wattmodels.types import RECENT_SLOTS_MIN, SLOT_MIN, Past


def relabelled(past: Past, origin_min: int) -> Past:
    """The recent minutes run on without a gap. The slots stay where they were, so habits keep their time of day."""
    minutes = replace(past.minutes, start_min=origin_min - len(past.minutes))
    end_min = origin_min - origin_min % SLOT_MIN
    slots = past.slots.between(end_min - RECENT_SLOTS_MIN, end_min)
    missing = (end_min - slots.end_min) // SLOT_MIN if len(slots) else 0
    slots = slots.followed_by(blank_slots(len(past.meters), end_min - missing * SLOT_MIN, missing))
    return replace(past, minutes=minutes, slots=slots)
