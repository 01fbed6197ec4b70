"""The errors that users are meant to see."""


class InputError(ValueError):
    """A file, a value or a setting cannot be used. The message names the cause in one line."""


class UserPartError(InputError):
    """A user's layer, kernel, loss, optimizer or greedy score is missing, or breaks its contract."""
