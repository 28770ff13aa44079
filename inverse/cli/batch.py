"""`jaxmac fit a.toml b.toml`: a folder for each specimen, and one table of them all."""

import os
import traceback
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from inverse.cli import status
from inverse.errors import InputError
from inverse.outputs import table
from inverse.outputs.folder import make_writable, refuse_existing
from inverse.result import Result


def run(arguments: Namespace, fit_one: Callable[[Namespace], Result]) -> int:
    """The exit status is that of the first failure, if there is one."""
    names, path = _names(arguments.input), arguments.out / table.NAME
    if (arguments.processes or 1) > 1:
        raise InputError("Several processes fit one case at a time. Run the command for each.")
    table.refuse_foreign(path)
    if not (arguments.overwrite or arguments.resume):
        refuse_existing(arguments.out, [table.NAME], "give --overwrite")
    make_writable(arguments.out)
    path.unlink(missing_ok=True)  # never leave an old table beside new results

    rows, failures = list[table.Row](), []
    for name, case in zip(names, arguments.input):
        if not arguments.quiet:
            print(f"== {name}", flush=True)
        own = Namespace(**vars(arguments) | {"input": [case], "out": arguments.out / name})
        try:
            rows.append(table.row_of(name, fit_one(own)))
        except Exception as error:  # whatever it is, the other specimens are still worth fitting
            if not isinstance(error, status.FORESEEN):
                traceback.print_exc()
            failure, message = status.complain(error)
            failures.append(failure)
            rows.append(table.Row(name, message))
        table.write(path, rows)
    if not arguments.quiet:
        print("== all specimens", *table.in_words(rows), f"The table is {path}.", sep="\n")
    if failed := [row.specimen for row in rows if row.status != table.CONVERGED]:
        status.say(f"left out of the mean: {', '.join(failed)}")
    return next(iter(failures), status.NOT_CONVERGED if failed else status.DONE)


def _names(cases: Sequence[Path]) -> list[str]:
    """The files' names, or where those are alike, their paths from the folder that they share."""
    paths = [Path(os.path.abspath(case)).with_suffix("") for case in cases]
    shared = os.path.commonpath([path.parent for path in paths])
    longer = ["-".join(path.relative_to(shared).parts) for path in paths]
    for names in ([path.name for path in paths], [path.parent.name for path in paths], longer):
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError("Two case files have the same name. Give each once, or rename one.")
