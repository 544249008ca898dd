"""The one exception that stands for a user's mistake."""


class InputError(ValueError):
    """A file, flag or config value cannot be used. The message names the cause and the remedy."""
