"""Writes reference.md from the docstrings of the public names: python docs/reference.py"""

import inspect
from collections.abc import Iterator
from pathlib import Path

import inverse
import jaxmac

PAGE = Path(__file__).with_suffix(".md")
# These serve only those who build on the scheme, so like `jaxmac.paper` they are only named.
OPERATORS = ("diff_to_centres", "diff_to_nodes", "strain", "stress", "divergence", "inner", "norm")
SCHEME = ("Equations", *OPERATORS)
# A page explains these at more length than their docstrings do.
EXPLAINED = {
    "[Fitting](fitting.md) and [Specimens](specimens.md)": ("Description", "Experiment"),
    "[Fitting](fitting.md#fit-in-python)": ("fit_jointly",),
    "[Outputs](command-line.md#outputs)": ("save",),
    "[Solving](forward.md)": ("Displacement", "Foundation", "Hyperelastic", "solve", "Traction"),
}
UNLISTED = {"tree_flatten", "tree_unflatten", "part", "thicknesses"}  # for JAX and the fit itself


def signature(name: str, value: object) -> str:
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
    if pages := [page for page, names in EXPLAINED.items() if name in names]:
        yield f"See {pages[0]}.\n"
    elif rest:
        yield f"```text\n{rest}\n```\n" if "\n    " in rest else f"{rest}\n"
    internal = {n for base in getattr(value, "__bases__", ()) for n in vars(base)}
    members = vars(value).keys() - internal - UNLISTED if inspect.isclass(value) else []
    public = {n: getattr(value, n) for n in sorted(members) if n[0] != "_"}
    lines = [line(n, member) for n, member in public.items() if callable(member)]
    if properties := [f"`{n}`" for n, member in public.items() if isinstance(member, property)]:
        lines.append(f"- Properties: {', '.join(properties)}.\n")
    if lines:
        yield "".join(lines)


def page() -> str:
    parts = ["# Reference\n\nThis page is made from the docstrings, and `help()` shows more.\n"]
    for module in (inverse, jaxmac):
        parts.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            if name not in SCHEME and not inspect.ismodule(value := getattr(module, name)):
                parts += entry(name, value)
    for title, module, names in (
        ("Building on the scheme", jaxmac, SCHEME),
        ("Convergence studies", jaxmac.paper, jaxmac.paper.__all__),
    ):
        listed = ", ".join(f"`{name}`" for name in names)
        parts.append(f"## {title}\n\n`{module.__name__}` has {listed}.\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
