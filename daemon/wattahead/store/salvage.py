"""Replace a damaged database by a new one with all that can still be read of it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from wattahead.store.blocks import MINUTES, SLOTS
from wattahead.store.database import FILE_NAME, Database
from wattahead.store.files import set_aside


def salvage(state_dir: Path) -> Path:
    """Gives the damaged file's new name. Each table is read from both ends, up to the first bad page."""
    damaged = set_aside(state_dir / FILE_NAME)
    with (
        closing(Database(state_dir / FILE_NAME, wait_s=1)) as fresh,
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{damaged.absolute().as_uri()}?mode=ro", uri=True)) as old,
        fresh.writing() as new,
    ):
        with suppress(sqlite3.Error):
            old.execute("PRAGMA writable_schema = ON")  # SQLite then reads a file that is shorter than it should be
        names = [row for row in _rows(old, "SELECT id, name FROM meters") if tuple(map(type, row)) == (int, str)]
        new.executemany("INSERT OR IGNORE INTO meters VALUES (?, ?)", names)
        ids = {meter for meter, _ in names}
        for table in (MINUTES, SLOTS):
            for order in ("ASC", "DESC"):
                rows = _rows(old, f"SELECT block, meter, means FROM {table.name} ORDER BY block {order}")
                sound = (row for row in rows if table.is_sound(row[0], row[2]) and row[1] in ids)
                new.executemany(f"INSERT OR IGNORE INTO {table.name} VALUES (?, ?, ?)", sound)
    return damaged


def _rows(db: sqlite3.Connection, query: str) -> Iterator[Any]:
    with suppress(sqlite3.Error, UnicodeError):
        yield from db.execute(query)
