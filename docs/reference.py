"""Writes reference.md from the docstrings of the public names: python docs/reference.py"""

import inspect
from collections.abc import Iterator
from pathlib import Path

import inverse
import jaxmac

PAGE = Path(__file__).with_suffix(".md")
# These serve only those who build on the scheme, so like `jaxmac.paper` they get one line each.
OPERATORS = ("diff_to_centres", "diff_to_nodes", "strain", "stress", "divergence", "inner", "norm")
SCHEME = ("Equations", *OPERATORS)
# A page explains these arguments at more length than their docstrings do.
EXPLAINED = {
    "Description": "[Fitting](fitting.md) and [Specimens](specimens.md)",
    "Experiment": "[Fitting](fitting.md#imperfect-data) and [Specimens](specimens.md#contacts)",
    "fit_jointly": "[Fitting](fitting.md#fit-in-python)",
    "save": "[Outputs](command-line.md#outputs)",
    "solve": "[Solving](forward.md)",
}
UNLISTED = {"tree_flatten", "tree_unflatten", "part", "thicknesses"}  # for JAX and the fit itself


def signature(name: str, value: object) -> str:
    if isinstance(value, property):
        return name
    function = value.__init__ if inspect.isclass(value) else value
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and parameter.name[0] != "_"
    ]
    return name + str(inspect.Signature(bare))


def line(name: str, value: object) -> str:
    return f"- `{signature(name, value)}`: {value.__doc__.splitlines()[0]}\n"


def entry(name: str, value: object) -> Iterator[str]:
    summary, _, rest = inspect.cleandoc(value.__doc__).partition("\n\n")
    yield f"### {name}\n"
    if not name.endswith(("Error", "Result")):  # users never make these
        yield f"`{signature(name, value)}`\n"
    yield f"{summary}\n"
    if name in EXPLAINED:
        yield f"See {EXPLAINED[name]}, or `help()`.\n"
    elif rest:
        yield f"```text\n{rest}\n```\n" if "\n    " in rest else f"{rest}\n"
    internal = {n for base in getattr(value, "__bases__", ()) for n in vars(base)}
    members = vars(value).keys() - internal - UNLISTED if inspect.isclass(value) else []
    lines = [
        line(n, member)
        for n in sorted(members)
        if n[0] != "_" and isinstance(member := getattr(value, n), property) | callable(member)
    ]
    if lines:
        yield "".join(lines)


def page() -> str:
    parts = ["# Reference\n\n`python docs/reference.py` writes this page from the docstrings.\n"]
    for module in (inverse, jaxmac):
        parts.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            if name not in SCHEME and not inspect.ismodule(value := getattr(module, name)):
                parts += entry(name, value)
    for title, module, names in (
        ("Building on the scheme", jaxmac, SCHEME),
        ("Convergence studies", jaxmac.paper, jaxmac.paper.__all__),
    ):
        parts.append(f"## {title}\n\nThese are in `{module.__name__}`; `help()` tells more.\n")
        parts.append("".join(line(name, getattr(module, name)) for name in names))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
