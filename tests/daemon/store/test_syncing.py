"""No test can cut the power, so these hold the steps that make it harmless."""

import os
from contextlib import closing
from pathlib import Path

from wattahead.store.database import Database
from wattahead.store.files import replacing


def test_a_file_is_synced_whole_before_it_is_renamed_and_its_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "file", []

    def note(descriptor):
        target = Path(f"/proc/self/fd/{descriptor}").readlink()
        synced.append((target.read_bytes() if target.is_file() else target, path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    with replacing(path) as file:
        file.write(b"new")
    assert synced == [(b"new", False), (tmp_path, True)]


def test_each_commit_is_synced(tmp_path):
    with closing(Database(tmp_path / "history.sqlite", 0)) as database, database.reading() as db:
        assert db.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
