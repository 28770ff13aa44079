"""The command line that the benchmarks of accuracy share."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import inverse

Row = tuple[str, str]  # what, and what was measured


def tabulate(cases: Mapping[str, Callable[[Path], Iterator[Row]]], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    inverse.enable_cache()
    print("| case | measured |\n|---|---|")
    for name in arguments.cases or cases:
        for row in cases[name](arguments.data):
            print("|", " | ".join(row), "|", flush=True)
