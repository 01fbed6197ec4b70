"""The one error that users are meant to see."""


class InputError(ValueError):
    """A file, a value or a setting cannot be used. The message names the cause in one line."""
