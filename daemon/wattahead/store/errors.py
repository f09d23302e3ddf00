"""What can be wrong with a state folder."""

from pathlib import Path

from wattahead.errors import UserError


class StoreError(UserError):
    """The disk is full, read-only, failing or busy. Trying again later may work."""


class DamagedError(StoreError):
    """A file's content is not what was written."""


class NewerFormatError(UserError):
    def __init__(self, path: Path, found: int, known: int) -> None:
        super().__init__(
            f"{path} has format {found}, and this version of wattahead knows only up to {known}. "
            "Upgrade wattahead, or use another state folder. Nothing was changed."
        )
