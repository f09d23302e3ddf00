"""What the columns of a history file are, where there is no config to say."""

from collections.abc import Iterable

from wattmodels.types import Meter, Role

_ROLES: dict[str, Role] = {"mains": "mains", "outdoor_temp_c": "temperature"}


def plain_meters(names: Iterable[str]) -> tuple[Meter, ...]:
    return tuple(Meter(name, _ROLES.get(name, "appliance")) for name in names)
