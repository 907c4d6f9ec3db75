"""The error that this package raises."""


class InfraError(RuntimeError):
    """A server could not be fetched, started or controlled. The message says why."""
