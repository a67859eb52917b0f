"""The errors that a run may end with, and their cause in words."""

# Any other is a fault of ours, and keeps its traceback.
ERRORS = ValueError, TypeError, OSError, MemoryError, FloatingPointError, RuntimeError


def cause_of(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or repr(error)
