"""The errors and the warning that the package raises. Each message gives the cause and the remedy."""


class QpatError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(QpatError, ValueError):
    """A file, an array or an option cannot be used."""


class BackendError(QpatError, RuntimeError):
    """The backend that was asked for cannot run here."""


class TooLargeError(QpatError, MemoryError):
    """The problem does not fit in memory."""


class ConvergenceError(QpatError, RuntimeError):
    """A solve did not reach its tolerance."""


class QpatWarning(UserWarning):
    """A reason not to trust part of a result."""
