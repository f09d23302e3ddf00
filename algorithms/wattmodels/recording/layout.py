"""Which series a home has, and how `total` and `base` are made of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from wattmodels.types import HomeSpec, Meter

TOTAL = "total"
BASE = "base"


@dataclass(frozen=True)
class Layout:
    """Rows are the power meters, then `total` unless it is one of them, discovered loads, and `base` if it differs."""

    rows: tuple[Meter, ...]
    metered: tuple[str, ...]
    thermometer: str | None
    total: int
    base: int
    total_parts: tuple[int, ...]
    has_mains: bool  # the total is measured, rather than summed from plugs, so loads can be found in it
    is_net: bool  # there is a grid meter but none for the generation, so the total may be negative
    deferred: tuple[int, ...]
    published: Mapping[str, int]  # a name -> its row

    @classmethod
    def of(cls, spec: HomeSpec, discovered: Sequence[str] = ()) -> Self:
        rows = [meter for meter in spec.meters if meter.role != "temperature"]
        metered, roles = tuple(meter.name for meter in rows), {meter.role for meter in rows}
        has_mains = bool(roles & {"mains", "grid"})
        summed = {"mains"} if "mains" in roles else {"grid", "solar", "battery"} if has_mains else {"appliance"}
        total_parts = tuple(row for row, meter in enumerate(rows) if meter.role in summed)
        published = {name: row for row, name in enumerate(metered)}

        def add(meter: Meter, name: str) -> int:
            rows.append(meter)
            return published.setdefault(name, len(rows) - 1)

        total = total_parts[0] if len(total_parts) == 1 else add(Meter(TOTAL, "derived"), TOTAL)
        for load_id in discovered if has_mains else ():
            named = spec.loads.get(load_id, Meter(load_id))
            if load_id not in metered:
                add(replace(named, name=load_id, discovered=True), named.name)  # the id keeps its fits on a rename
        deferred = tuple(row for row, meter in enumerate(rows) if meter.deferrable and meter.role == "appliance")
        base = add(Meter(BASE, "derived"), BASE) if deferred else total
        return cls(
            rows=tuple(rows),
            metered=metered,
            thermometer=next((meter.name for meter in spec.meters if meter.role == "temperature"), None),
            total=total,
            base=base,
            total_parts=total_parts,
            has_mains=has_mains,
            is_net="grid" in summed and "solar" not in roles,
            deferred=deferred,
            published={**published, TOTAL: total, BASE: base},
        )

    @property
    def plugs(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.metered) if self.rows[row].role == "appliance"}

    def rows_named(self, names: Collection[str] | None) -> tuple[int, ...]:
        """The distinct rows behind published names; all rows for None."""
        return tuple(sorted({row for name, row in self.published.items() if names is None or name in names}))

    @property
    def recipe(self) -> list[str]:
        """All that decides the values in the rows: a record made under another recipe cannot be carried on."""
        rows = [f"{meter.name} {meter.role} {meter.deferrable} {meter.since_min}" for meter in self.rows]
        return [*rows, str(self.thermometer)]
