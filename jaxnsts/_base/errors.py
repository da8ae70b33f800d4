"""The library's error and warning types."""

from jaxnsts._stored import stored


@stored
class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


@stored
class DataWarning(UserWarning):
    """The data were adjusted before use, for example put in time order."""


@stored
class AccuracyWarning(UserWarning):
    """The method asked for is known to miss its nominal level."""
