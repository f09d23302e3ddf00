"""The state folder: history, the checkpoint and the model bundle."""

from wattahead.store.errors import DamagedError, NewerFormatError, StoreError
from wattahead.store.history import HistoryStore

__all__ = ["DamagedError", "HistoryStore", "NewerFormatError", "StoreError"]
