"""The errors of the runtime."""


class InputError(ValueError):
    """A `ValueError`: a file, a setting or an argument was refused.

    The message names the cause and the fix.
    """
