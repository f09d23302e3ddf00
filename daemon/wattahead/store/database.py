"""The SQLite file: its schema, its version, and its failures as our own errors."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wattahead.store.errors import DamagedError, NewerFormatError, StoreError
from wattahead.store.files import disk_errors, make_folder, open_private

FILE_NAME = "history.sqlite"
FORMAT = 1

# Keyed by time first, so that a minute of all meters changes one or two pages.
_SCHEMA = (
    "CREATE TABLE meters (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)",
    "CREATE TABLE minutes (block INTEGER, meter INTEGER, means BLOB, PRIMARY KEY (block, meter)) WITHOUT ROWID",
    "CREATE TABLE slots (block INTEGER, meter INTEGER, means BLOB, PRIMARY KEY (block, meter)) WITHOUT ROWID",
    "CREATE TABLE masks (meter INTEGER, start_min INTEGER, end_min INTEGER)",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID",
    f"PRAGMA user_version = {FORMAT}",
)
_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # a committed minute survives a power cut
    "wal_autocheckpoint = 250",  # pages: a log of 1 MB
    "journal_size_limit = 1100000",
    "cache_size = 16",  # pages: the kernel caches the file already, and a process may have a thousand of these
)
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class Database:
    def __init__(self, path: Path, wait_s: float, frozen: bool = False) -> None:
        """`frozen` reads a file on a disk that takes no writes, not even SQLite's own."""
        self.path = path
        if not frozen and not os.path.exists(path):  # noqa: PTH110 (Path.exists raises in a closed folder)
            make_folder(path.parent)
            with disk_errors(f"create {path}"):
                os.close(open_private(path))
        with self._errors():
            address = f"{path.absolute().as_uri()}?{'immutable=1' if frozen else 'mode=rw'}"
            self._connection = sqlite3.connect(address, wait_s, isolation_level=None, cached_statements=32, uri=True)
        try:
            self._prepare(frozen)
        except BaseException:
            self.close()
            raise

    def _prepare(self, frozen: bool) -> None:
        with self._errors():
            version = self._version()
            if frozen:
                return
            for pragma in _PRAGMAS:
                self._connection.execute(f"PRAGMA {pragma}")
        if version == 0:
            with self.writing() as connection:
                for statement in _SCHEMA if self._version() == 0 else ():  # another process may have been first
                    connection.execute(statement)

    def _version(self) -> int:
        version: int = self._connection.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT:
            raise NewerFormatError(self.path, version, FORMAT)
        return version

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._errors(), self._connection:
            self._connection.execute("BEGIN")
            yield self._connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with self._errors(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._connection

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE_CODES:
                raise DamagedError(f"{self.path} is damaged ({error}). `wattahead run` saves what it can.") from error
            raise StoreError(f"Cannot use {self.path}: {error}.") from error

    def rest(self) -> None:
        """Free the cached pages."""
        with self._errors():
            self._connection.execute("PRAGMA shrink_memory")

    def close(self) -> None:
        self._connection.close()
