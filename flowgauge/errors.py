"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input or usage. The message is one line that names the cause and the remedy."""


class ServiceError(OSError):
    """Kafka or a cluster failed a run that had started well. The message is one line, for the user."""
