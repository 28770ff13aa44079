"""The two ways in which a fit can refuse."""


class InputError(ValueError):
    """The data, the case or an option is wrong. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The input was understood, but no answer could be computed from it."""
