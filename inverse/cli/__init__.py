"""The `jaxmac` command. Each subcommand imports what it needs only when it runs."""

import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from inverse.cli import status
from inverse.cli.arguments import parser
from inverse.readers import DataWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # µ and ± on a terminal that has neither
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the commands print the notes themselves
            command = importlib.import_module(f"inverse.cli.{arguments.command}")
            return command.run(arguments) or status.DONE
    except status.FORESEEN as error:
        return status.complain(error)[0]
    except KeyboardInterrupt:
        status.say("interrupted")
        return status.INTERRUPTED
