"""`jaxmac fit`."""

import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse.case import KEYS, Case, build_case, is_case_file, parse_case
from inverse.cli import backend
from inverse.cli.arguments import reading_options
from inverse.errors import InputError
from inverse.outputs import checkpoint
from inverse.outputs.folder import make_writable, outputs_in, refuse_existing, save
from inverse.outputs.store import load
from inverse.result import Result


def run(arguments: Namespace) -> Result:
    """Fit a case and write the results. Whatever can be refused is refused before JAX starts."""
    folder, leader = arguments.out, not arguments.process_id
    talkative = leader and not arguments.quiet
    backend.check_flags(arguments)
    resuming = _check_folder(arguments)
    case = _case(arguments)
    path, fingerprint = folder / checkpoint.NAME, case.fingerprint()
    state = checkpoint.read(path, fingerprint) if resuming else None
    _protect_results(arguments, fingerprint)
    if leader:
        make_writable(folder)
    if talkative:
        _introduce(case, arguments.resume, resuming)

    def keep(state: Mapping[str, np.ndarray]) -> None:
        try:
            if leader:
                checkpoint.write(path, state, fingerprint)
        except OSError as error:  # a full disk may be cleared before the fit ends
            print(f"jaxmac: warning: no checkpoint was written: {error}", file=sys.stderr)

    backend.keep_freed_memory(volume=case.experiments[0].points.shape[1] == 3)
    with backend.devices(arguments) as devices:
        from inverse.fitting import fit

        backend.check_agreement(checkpoint.fingerprint_of([fingerprint, state]))
        result = fit(
            case.experiments,
            **case.arguments,
            progress=talkative,
            checkpoint=keep,
            resume=state,
            devices=devices,
            split=arguments.split,
        )
    result = case.describe(result)
    result = replace(result, settings={**result.settings, "fingerprint": fingerprint})
    if leader:
        with _undisturbed():
            _protect_results(arguments, fingerprint)  # another fit may have ended meanwhile
            save(result, folder, overwrite=True)
        if result.converged:
            checkpoint.remove(path, fingerprint)
        _conclude(result, folder, talkative)
    if result.stop_reason.startswith("interrupted"):
        raise KeyboardInterrupt
    return result


def _check_folder(arguments: Namespace) -> bool:
    """Refuse to replace anything unasked, and say whether there is a checkpoint to resume."""
    has_checkpoint = (arguments.out / checkpoint.NAME).exists()
    if arguments.resume and has_checkpoint:
        return True
    if arguments.overwrite:
        return False
    if has_checkpoint:
        raise InputError(
            f"{arguments.out} holds an unfinished fit. Go on with --resume, start again with "
            "--overwrite, or choose another --out."
        )
    if arguments.resume and (arguments.out / "result.npz").exists():
        raise InputError(f"{arguments.out} holds a result and no checkpoint: nothing to resume.")
    refuse_existing(arguments.out, outputs_in(arguments.out), "give --overwrite")
    return False


def _protect_results(arguments: Namespace, fingerprint: str) -> None:
    """Without --overwrite, a fit replaces only what it has written itself."""
    if arguments.overwrite:
        return
    with suppress(InputError):  # there is no result, or none that says whose it is
        earlier = load(arguments.out)
        # The first releases stored no fingerprint, but only the command lists the files.
        stopped = "files" in earlier.settings and not earlier.converged
        if earlier.settings.get("fingerprint", stopped and fingerprint) == fingerprint:
            return
    if any(os.path.lexists(arguments.out / name) for name in outputs_in(arguments.out)):
        raise InputError(
            f"{arguments.out} holds the results of another fit. Move them away and go on with "
            "--resume, or give --resume --overwrite to replace them."
        )


def _case(arguments: Namespace) -> Case:
    """The case file, or a case of one experiment, with the flags laid over it."""
    document: dict[str, Any]
    first, *others = arguments.input
    if not any(map(is_case_file, arguments.input)):
        data = list(map(str, arguments.input)) if others else str(first)
        document, folder = {"experiment": [{"data": data}]}, Path()
    elif others:
        raise InputError("Give one case file, or the data files of one load series, but not both.")
    else:
        document, folder = parse_case(first), first.parent
    flags = {key: value for key, value in vars(arguments).items() if value is not None}
    document |= {key: flags[key] for key in KEYS[""] if key in flags}
    for name in ("grid", "material", "fit"):
        given = {key: flags[key] for key in KEYS[name] if key in flags}
        document[name] = document.get(name, {}) | given
    options = reading_options(arguments) | ({"noise": flags["noise"]} if "noise" in flags else {})
    if "reference" in options:
        options["reference"] = str(Path(options["reference"]).absolute())
    document["experiment"] = [experiment | options for experiment in document["experiment"]]
    return build_case(document, folder)


def _introduce(case: Case, asked_to_resume: bool, resuming: bool) -> None:
    for experiment, stages in zip(case.experiments, case.stages):
        if experiment.displacement.ndim == 2:
            print(f"{experiment.name}: {stages[0]}")
        else:
            print(f"{experiment.name}: a load series")
            for number, stage in enumerate(stages, 1):
                print(f"  stage {number}, {stage.source}: {stage}")
        for note in dict.fromkeys(note for stage in stages for note in stage.notes):
            print(f"  note: {note}")
    if asked_to_resume:
        print("Resuming from the checkpoint." if resuming else "No checkpoint yet: starting anew.")
    sys.stdout.flush()


def _conclude(result: Result, folder: Path, talkative: bool) -> None:
    if talkative:
        print(f"{result}\nOpen {folder / 'report.html'}; the numbers are beside it.", flush=True)
    else:
        for warning in result.warnings:
            print(f"jaxmac: warning: {warning}", file=sys.stderr)
    if not result.converged:
        more = " --resume goes on from here." if (folder / checkpoint.NAME).exists() else ""
        print(f"jaxmac: not converged: this is the best fit so far.{more}", file=sys.stderr)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Ignore Ctrl-C for the seconds that saving takes: it is often pressed twice."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
