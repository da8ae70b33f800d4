"""The library's error and warning types. Imports nothing, so that any layer can use them."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data were adjusted before use, for example put in time order."""


class AccuracyWarning(UserWarning):
    """The method asked for is known to miss its nominal level."""
