"""The error that a user can mend, as against a bug."""


class UserError(Exception):
    """Bad input or set-up. The message names the cause, and is all that the user sees."""
