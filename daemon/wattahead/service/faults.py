"""A bug in one part must not end a daemon that nobody watches. It is logged once, and shows in `health`."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog
from structlog.contextvars import bind_contextvars, reset_contextvars

log = structlog.get_logger()


class Faults:
    def __init__(self, **subject: str) -> None:
        """Whatever is logged under a guard names the `subject`."""
        self._subject = subject
        self.problems: dict[str, str] = {}  # by the action that failed last time

    @contextmanager
    def guard(self, action: str) -> Iterator[None]:
        tokens = bind_contextvars(**self._subject)
        try:
            yield
        except Exception as error:
            self.note(action, error)
        else:
            self.problems.pop(action, None)
        finally:
            reset_contextvars(**tokens)

    def note(self, action: str, error: Exception) -> None:
        problem = f"Cannot {action}: {type(error).__name__}. The log has the details."
        if self.problems.get(action) != problem:
            log.error(f"cannot {action}", exc_info=error)
        self.problems[action] = problem
