"""Which process serves which home."""

import re
from dataclasses import dataclass
from hashlib import blake2b
from typing import Self

from wattahead.errors import UserError

MAX_SHARDS = 9999


@dataclass(frozen=True)
class Shard:
    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str | None) -> Self:
        """`0/n` is another name for `n/n`, so that either way of counting serves every home once."""
        match = re.fullmatch(r"([0-9]{1,4})/([0-9]{1,4})", "1/1" if text is None else text.strip())
        if not match or not int(match[1]) <= int(match[2]) > 0:
            raise UserError(f"--shard takes i/n, such as 1/2, where i is at most n and n is 1 to {MAX_SHARDS}.")
        return cls(int(match[1]) or int(match[2]), int(match[2]))

    @property
    def name(self) -> str:
        return f"{self.number}-of-{self.count}"

    def topic(self, prefix: str) -> str:
        return f"{prefix}/shards/{self.name}"

    def holds(self, home: str) -> bool:
        return shard_of(home, self.count) == self.number


def shard_of(home: str, count: int) -> int:
    """From 1 to `count`. This is a jump consistent hash: one more shard takes homes, and no other home moves.

    Homes' state may lie on their shard's machine, so the result must never change.
    """
    key, bucket, candidate = int.from_bytes(blake2b(home.encode(), digest_size=8).digest()), 0, 0
    while candidate < count:
        bucket, key = candidate, (key * 2862933555777941757 + 1) % 2**64
        candidate = ((bucket + 1) << 31) // ((key >> 33) + 1)
    return bucket + 1
