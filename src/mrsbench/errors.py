"""The one exception that stands for a user's mistake."""


class InputError(ValueError):
    """A file, flag or config value cannot be used. The message names the cause and the remedy."""

    def about(self, subject: object) -> str:
        """The message, led by `subject` unless it names it already."""
        return str(self) if str(subject) in str(self) else f"{subject}: {self}"
