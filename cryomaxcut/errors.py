"""The one exception that means "the input is at fault"."""


class InputError(ValueError):
    """Bad input or options. The message names the file and the cause, and is shown as it is."""
