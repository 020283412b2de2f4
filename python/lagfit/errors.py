"""The errors that lagfit raises on purpose."""


class InputError(ValueError):
    """Something the user gave cannot be used. The one-line message names the cause and the cure."""
