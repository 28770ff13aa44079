"""Writes reference.md from the docstrings of the public names: python docs/reference.py"""

import inspect
from collections.abc import Iterator
from pathlib import Path

import inverse
import jaxmac

PAGE = Path(__file__).with_suffix(".md")


def signature(name: str, value: object) -> str:
    if isinstance(value, property) or inspect.ismodule(value) or name.endswith("Error"):
        return name
    function = value.__init__ if inspect.isclass(value) else value
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and parameter.name[0] != "_"
    ]
    return name + str(inspect.Signature(bare))


def entry(name: str, value: object) -> Iterator[str]:
    summary, _, rest = inspect.cleandoc(value.__doc__).partition("\n\n")
    yield f"### {name}\n\n`{signature(name, value)}`\n\n{summary}\n"
    if rest:
        yield f"```text\n{rest}\n```\n" if "\n    " in rest else f"{rest}\n"
    internal = {n for base in getattr(value, "__bases__", ()) for n in vars(base)}
    members = vars(value).keys() - internal if inspect.isclass(value) else []
    lines = [
        f"- `{signature(n, member)}`: {member.__doc__.splitlines()[0]}"
        for n in sorted(members)
        if n[0] != "_" and isinstance(member := getattr(value, n), property) | callable(member)
    ]
    if lines:
        yield "\n".join(lines) + "\n"


def page() -> str:
    parts = ["# Reference\n\n`python docs/reference.py` writes this page from the docstrings.\n"]
    for module in (jaxmac, jaxmac.paper, inverse):
        parts.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(value := getattr(module, name)):
                parts += entry(name, value)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
