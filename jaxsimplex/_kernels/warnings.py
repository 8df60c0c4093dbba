"""The library's one warning."""


class AccuracyWarning(RuntimeWarning):
    """The derivative that was returned may be off by more than 1%.

    A function gives it once for each cause. It names the input, the likely cause and the fix.
    """

    __module__ = "jaxsimplex"
