"""`jaxmac fit`."""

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
from inverse.cli import backend, batch, status
from inverse.cli.arguments import reading_options
from inverse.errors import InputError
from inverse.outputs import checkpoint
from inverse.outputs.folder import FILES, make_writable, refuse_existing, replaceable, write
from inverse.outputs.store import load, written_in
from inverse.result import Result


def run(arguments: Namespace) -> int:
    backend.check_flags(arguments)
    cases = sum(map(is_case_file, arguments.input))
    if 0 < cases < len(arguments.input):
        raise InputError("Give case files, or the data files of one load series, but not both.")
    if arguments.joint and cases < 2:
        raise InputError("--joint needs two or more case files, one for each specimen.")
    if cases > 1 and not arguments.joint:
        return batch.run(arguments, fit_case)
    return status.DONE if fit_case(arguments).converged else status.NOT_CONVERGED


def fit_case(arguments: Namespace) -> Result:
    """Fit a case and write the results. Whatever can be refused is refused before JAX starts."""
    folder, leader = arguments.out, not arguments.process_id
    path, talkative = folder / checkpoint.NAME, leader and not arguments.quiet
    resuming = _check_folder(arguments)
    groups = [[file] for file in arguments.input] if arguments.joint else [arguments.input]
    specimens = [_case(arguments, files) for files in groups]
    case = _together(specimens) if arguments.joint else specimens[0]
    fingerprint, inputs = case.fingerprint(), {path.resolve() for path in case.paths}
    state = checkpoint.read(path, fingerprint) if resuming else None
    earlier = _protect_results(arguments, fingerprint)
    if earlier and earlier.converged and not resuming:
        _conclude(earlier, folder, talkative)
        return earlier
    replaceable(folder, [*FILES, *_scans(case)], inputs)
    if leader:
        make_writable(folder)
    if talkative:
        _introduce(case, arguments.resume, resuming)

    def keep(state: Mapping[str, np.ndarray]) -> None:
        try:
            if leader:
                checkpoint.write(path, state, fingerprint)
        except OSError as error:  # a full disk may be cleared before the fit ends
            status.say(f"warning: no checkpoint was written: {error}")

    with backend.devices(arguments) as devices:
        from inverse.fitting import fit
        from inverse.fitting.joint import fit_jointly

        backend.check_agreement(checkpoint.fingerprint_of([fingerprint, state]))
        how: dict[str, Any] = {"progress": talkative, "devices": devices, "split": arguments.split}
        if arguments.joint:
            result = fit_jointly([(each.experiments, each.arguments | how) for each in specimens])
        else:
            result = fit(case.experiments, **case.arguments, **how, checkpoint=keep, resume=state)
    result = case.describe(result)
    result = replace(result, settings={**result.settings, "fingerprint": fingerprint})
    if leader:
        with _undisturbed():
            _protect_results(arguments, fingerprint)  # another fit may have ended meanwhile
            write(result, folder, inputs)
        if result.converged:
            checkpoint.remove(path, fingerprint)
        _conclude(result, folder, talkative)
    if result.stop_reason.startswith("interrupted"):
        raise KeyboardInterrupt
    return result


def _check_folder(arguments: Namespace) -> bool:
    """Refuse to replace anything unasked, and say whether there is a checkpoint to resume."""
    checkpoint.refuse_foreign(path := arguments.out / checkpoint.NAME)
    if arguments.resume or arguments.overwrite:
        return arguments.resume and path.exists()
    if path.exists():
        raise InputError(
            f"{arguments.out} holds an unfinished fit. Go on with --resume, start again with "
            "--overwrite, or choose another --out."
        )
    refuse_existing(arguments.out, written_in(arguments.out), "give --overwrite")
    return False


def _protect_results(arguments: Namespace, fingerprint: str) -> Result | None:
    """Without --overwrite, a fit replaces only its own earlier result. That is returned."""
    if arguments.overwrite or not written_in(arguments.out):
        return None
    with suppress(InputError):  # it is damaged
        earlier = load(arguments.out)
        if earlier.settings.get("fingerprint", "") in (fingerprint, None):
            return earlier
    raise InputError(
        f"{arguments.out} holds the results of another fit. Move them away and go on with "
        "--resume, or give --resume --overwrite to replace them."
    )


def _case(arguments: Namespace, files: list[Path]) -> Case:
    """The case file, or a case of one experiment, with the flags laid over it."""
    document: dict[str, Any]
    if is_case_file(files[0]):
        document, folder = parse_case(files[0]), files[0].parent
    else:
        data = list(map(str, files)) if len(files) > 1 else str(files[0])
        document, folder = {"experiment": [{"data": data}]}, Path()
    flags = {key: value for key, value in vars(arguments).items() if value is not None}
    document |= {key: flags[key] for key in KEYS[""] if key in flags}
    for name in ("grid", "material", "fit"):
        given = {key: flags[key] for key in KEYS[name] if key in flags}
        document[name] = document.get(name, {}) | given
    options = reading_options(arguments) | ({"noise": flags["noise"]} if "noise" in flags else {})
    for key in options.keys() & {"reference", "magnitude"}:  # typed from here, not from the case
        options[key] = str(Path(options[key]).absolute())
    document["experiment"] = [experiment | options for experiment in document["experiment"]]
    return build_case(document, folder, progress=not (arguments.quiet or arguments.process_id))


def _together(specimens: list[Case]) -> Case:
    """One case that describes a joint fit, with each specimen's own keys under `cases`."""
    if len({(each.stages[0][0].unit, each.modulus_unit) for each in specimens}) > 1:
        raise InputError("Give each case of a joint fit the same unit and modulus_unit.")
    case = replace(specimens[0], arguments={"cases": [each.arguments for each in specimens]})
    for each in specimens[1:]:
        before = len(case.experiments)
        gauges = [g | {"experiment": before + g.get("experiment", 1)} for g in each.gauges]
        case = replace(
            case,
            experiments=case.experiments + each.experiments,
            stages=case.stages + each.stages,
            gauges=[*case.gauges, *gauges],
            paths=[*case.paths, *each.paths],
        )
    return case


def _scans(case: Case) -> list[str]:
    """The images that the case is sure to give. Saving looks out for any others."""
    maps = [name for name, given in case.arguments.items() if str(given) == "field"]
    names = [f"map-{name}{end}.nii.gz" for name in maps for end in ("", "_std")]
    return names if case.stages[0][0].to_ras is not None else []


def _introduce(case: Case, asked_to_resume: bool, resuming: bool) -> None:
    for experiment, stages in zip(case.experiments, case.stages):
        if experiment.displacement.ndim == 2:
            print(f"{experiment.name}: {stages[0]}")
        else:
            print(f"{experiment.name}: a load series")
            for number in sorted({1, len(stages)}):
                print(f"  stage {number}, {stages[number - 1].source}: {stages[number - 1]}")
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
            status.say(f"warning: {warning}")
    if not result.converged:
        more = " --resume goes on from here." if (folder / checkpoint.NAME).exists() else ""
        status.say(f"not converged: this is the best fit so far.{more}")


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
