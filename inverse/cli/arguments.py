"""The commands and their flags."""

import argparse
import re
from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any, NoReturn

from inverse.checks import PLANES
from inverse.readers.options import OPTION_NAMES, Options


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmac: error: {message}. See `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(prog="jaxmac", description="Stiffness maps from measured displacement.")
    top.add_argument("--version", action="version", version=f"jaxmac {version('jaxmac')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        added.add_argument("--overwrite", action="store_true", help="replace earlier output")
        return added

    demo = command("demo", "make a noisy phantom and its case file, then fit it")
    demo.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder, demo")

    inspect = command("inspect", "say what a displacement file holds, or sketch a case file")
    inspect.add_argument("input", type=Path, metavar="FILE")
    inspect.add_argument("--plot", type=Path, metavar="PNG", help="default: FILE's name, here")
    inspect.add_argument("--no-plot", action="store_true", help="draw nothing")
    inspect.add_argument("--case", type=Path, metavar="TOML", help="write a starter case file")
    _add_reading(inspect)

    fit = command("fit", "fit moduli to a case file, or to a data file with all sides measured")
    inputs = "a case file (.toml) per specimen, a data file, or the files or pattern of a series"
    fit.add_argument("input", type=Path, nargs="+", metavar="FILE", help=inputs)
    fit.add_argument("--out", type=Path, metavar="DIR", required=True, help="where results go")
    fit.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    fit.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    fit.add_argument("--joint", action="store_true", help="the specimens share their constants")
    _add_case(fit)
    _add_reading(fit)
    _add_devices(fit)
    return top


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `read` that were given as flags."""
    given = {name: getattr(arguments, name) for name in OPTION_NAMES}
    return {name: value for name, value in given.items() if value is not None}


def _add_case(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the case (these override a case file)").add_argument
    add("--plane", choices=PLANES, help="for 2D data: a thin sheet, a long body, or a scan's slice")
    add("--thickness", type=float, metavar="T", help="relates forces to tractions in 2D")
    add("--law", type=_laws, metavar="NAME[,NAME]", help="as in a case file; several are ranked")
    add("--K", type=_modulus, metavar="VALUE", help="a rubber's bulk modulus: inf, or as --E")
    for name in ("E", "nu", "mu", "loss-factor"):
        add(f"--{name}", type=_modulus, metavar="VALUE", help="field, constant or the known number")
    add("--density", type=float, metavar="RHO", help="for waves, such as 1000 with lengths in m")
    add("--angle", type=_modulus, metavar="VALUE", help="of orthotropic axis 1: degrees, or as --E")
    add("--cells", type=int, nargs="+", metavar="N", help="along each axis")
    add("--solid", choices=("data",), help="empty space wherever nothing was measured")
    add("--noise", type=float, metavar="STD", help="default: estimated from the data")
    add("--regulariser", choices=("tv", "smooth"), help="default: tv, which keeps edges")
    add("--weight", type=float, metavar="W", help="of the regulariser; default: automatic")
    add("--optimiser", choices=("adam", "lbfgs"), help="gradient descent, in place of Gauss-Newton")
    add("--by-stage", action="store_true", default=None, help="also fit each stage's constants")
    add("--max-iterations", type=int, metavar="N", help="the most steps to take")


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the data")
    kinds: dict[Any, dict[str, Any]] = {
        bool: {"action": argparse.BooleanOptionalAction},
        Real: {"type": float, "metavar": "FACTOR"},
        object: {"type": _stage, "metavar": "N|N,N,...|all"},
        Mapping: {"type": _mapping, "metavar": "x=NAME,ux=NAME,..."},
    }
    for option in fields(Options):
        about = option.metadata
        form = kinds.get(about["kind"], {"choices": about["choices"] or None})
        form = form | ({"metavar": about["metavar"]} if about["metavar"] else {})
        group.add_argument("--" + option.name.replace("_", "-"), help=about["help"], **form)


def _add_devices(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("several devices and processes").add_argument
    add("--devices", type=_count, metavar="N", help="how many, over all processes")
    add("--split", choices=("space", "experiments"), default="space", help="default: space")
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--processes", type=_count, metavar="N", help="how many run this command")
    add("--process-id", type=int, metavar="I", help="which one this is, from 0")


def _modulus(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _laws(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a count of 1 or more, not {text!r}")
    return int(text)


def _stage(text: str) -> int | list[int] | str:
    if not re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", text):
        return text
    return [int(number) for number in text.split(",")] if "," in text else int(text)


def _mapping(text: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in re.split(r",\s*(?=\w+\s*=)", text)]
    if not all(column for _, _, column in pairs):
        raise argparse.ArgumentTypeError(f"expected pairs such as x=NAME,ux=3, not {text!r}")
    return {role.strip(): column.strip() for role, _, column in pairs}
