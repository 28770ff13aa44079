"""How a command ended: its exit status, and the line that says why."""

import sys

from inverse.errors import FitError, InputError

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
FORESEEN = (InputError, FitError, OSError, MemoryError)


def complain(error: Exception) -> tuple[int, str]:
    """Print what went wrong, and return the exit status for it with those words."""
    status, words = (BAD_INPUT, "error") if isinstance(error, InputError) else (FAILED, "failed")
    cause = "out of memory. Use fewer cells or points." if isinstance(error, MemoryError) else error
    say(message := f"{words}: {cause}")
    return status, message


def say(message: str) -> None:
    print(f"jaxmac: {message}", file=sys.stderr, flush=True)
