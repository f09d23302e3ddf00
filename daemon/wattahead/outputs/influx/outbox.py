"""Points that wait for InfluxDB: a bounded queue of small files."""

import gzip
import os
import re
import threading
import zlib
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wattahead.store import NewerFormatError, StoreError
from wattahead.store.files import make_folder, open_private

FORMAT = 1
MAX_HELD_BYTES = 4 << 20  # in memory, while the disk takes no writes: about a day of one home
_BLOCK_BYTES = 4096  # what a small file takes on the disk
_NAME = re.compile(r"v(\d+)-(\d+)-(\d+)\.lp\.gz")


@dataclass(frozen=True, slots=True)
class Batch:
    number: int
    points: int
    size: int
    held: bytes | None = None  # its content, if it could not be written

    @property
    def name(self) -> str:
        return f"v{FORMAT}-{self.number:012d}-{self.points}.lp.gz"


class Outbox:
    """Thread-safe. When it is full the oldest points give way.

    Files are not synced. One that is delivered within seconds is deleted before the kernel writes it, which spares
    the card; yet it outlives the process. One that a power cut tears fails its checksum, and is counted.
    """

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        self._guard = threading.Lock()
        self._batches = deque(self._found())
        self._next = self._batches[-1].number + 1 if self._batches else 0
        self._bytes = sum(batch.size for batch in self._batches)
        self._held_bytes = 0
        self._counts = Counter(waiting=sum(batch.points for batch in self._batches), written=0)

    def _found(self) -> list[Batch]:
        batches = []
        for path in self._folder.glob("v*"):
            if match := _NAME.fullmatch(path.name):
                if int(match[1]) > FORMAT:
                    raise NewerFormatError(path, int(match[1]), FORMAT)
                with suppress(OSError):
                    batches.append(Batch(int(match[2]), int(match[3]), _on_disk(path.stat().st_size)))
        return sorted(batches, key=lambda batch: batch.number)

    def counts(self) -> dict[str, int]:
        """Points by fate: `waiting`, `written`, and each cause of dropping."""
        with self._guard:
            return dict(self._counts)

    def put(self, lines: list[str]) -> None:
        content = gzip.compress("\n".join(lines).encode(), compresslevel=1, mtime=0)
        batch = Batch(self._next, len(lines), _on_disk(len(content)))
        self._next += 1
        try:
            make_folder(self._folder)
            with os.fdopen(open_private(self._folder / batch.name, os.O_TRUNC), "wb") as file:
                file.write(content)
        except (OSError, StoreError):
            self._delete(batch)
            batch = Batch(batch.number, batch.points, len(content), content)
        with self._guard:
            self._batches.append(batch)
            self._tally(batch, +1)
            self._trim()

    def _trim(self) -> None:
        while self._batches and (self._bytes > self._max_bytes or self._held_bytes > MAX_HELD_BYTES):
            on_disk_too = self._bytes > self._max_bytes
            oldest = next((batch for batch in self._batches if on_disk_too or batch.held), None)
            if oldest is None:
                return  # the excess is being sent
            self._batches.remove(oldest)
            self._forget(oldest)
            self._counts["outbox_full"] += oldest.points

    def take(self, max_points: int) -> tuple[list[Batch], list[bytes]]:
        """The oldest batches and their lines. Hand them to `finish` or `put_back`."""
        batches: list[Batch] = []
        lines: list[bytes] = []
        while len(lines) < max_points:
            with self._guard:
                if not self._batches:
                    break
                batch = self._batches.popleft()
            try:
                content = gzip.decompress(batch.held or (self._folder / batch.name).read_bytes())
            except (OSError, EOFError, zlib.error):
                content = b""
            if content:
                batches.append(batch)
                lines += content.split(b"\n")
            else:
                self.finish([batch], batch.points, "outbox_damaged")
        return batches, lines

    def put_back(self, batches: list[Batch]) -> None:
        with self._guard:
            self._batches.extendleft(reversed(batches))

    def finish(self, batches: list[Batch], dropped: int, cause: str) -> None:
        with self._guard:
            for batch in batches:
                self._forget(batch)
            self._counts["written"] += sum(batch.points for batch in batches) - dropped
            if dropped:
                self._counts[cause] += dropped

    def _forget(self, batch: Batch) -> None:
        self._delete(batch)
        self._tally(batch, -1)

    def _delete(self, batch: Batch) -> None:
        with suppress(OSError):  # sent again after a restart, with the same content
            (self._folder / batch.name).unlink()

    def _tally(self, batch: Batch, sign: int) -> None:
        self._counts["waiting"] += sign * batch.points
        self._bytes += sign * batch.size
        self._held_bytes += sign * batch.size if batch.held else 0


def _on_disk(size: int) -> int:
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES
