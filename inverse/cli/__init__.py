"""The `jaxmac` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from inverse.cli.arguments import parser
from inverse.errors import FitError, InputError
from inverse.readers import DataWarning

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # µ and ± on a terminal that has neither
    # Importing and tracing make a million lasting objects, which Python would scan again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the commands print the notes themselves
            result = importlib.import_module(f"inverse.cli.{arguments.command}").run(arguments)
    except InputError as error:
        return _complain(f"error: {error}", BAD_INPUT)
    except (FitError, OSError) as error:
        return _complain(f"failed: {error}", FAILED)
    except MemoryError:
        return _complain("failed: out of memory. Use fewer cells or fewer points.", FAILED)
    except KeyboardInterrupt:
        return _complain("interrupted", INTERRUPTED)
    strict = getattr(arguments, "require_convergence", False)
    return NOT_CONVERGED if strict and not result.converged else 0


def _complain(message: str, status: int) -> int:
    print(f"jaxmac: {message}", file=sys.stderr)
    return status
