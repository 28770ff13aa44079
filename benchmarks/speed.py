"""How the time of a large solve depends on its size, grid and accuracy, for docs/performance.md.

    python benchmarks/speed.py [--peers PYTHON] [--tibia DATA.npz] [TABLE ...]

The peers are installed in an environment of their own, .peers, unless an interpreter that has
them is given. Every measurement is a fresh process. Run nothing else meanwhile.
"""

import argparse
from collections.abc import Iterator

from peers import HELP, contend


def run(contender: str, *arguments: object) -> dict:
    return contend(options.peers, contender, *arguments)


def size(ndim: int, cells: int) -> str:
    return f"{cells}{'²³'[ndim - 2]}"


def gradient() -> Iterator[list]:
    yield [
        "problem",
        "solve (first call)",
        "value and gradient (first call)",
        "solves",
        "peak memory",
    ]
    for ndim, cells, ratio in [(2, 512, 1.5), (2, 512, 1e7), (3, 64, 1.5), (3, 128, 1.5)]:
        one, both = (run("jaxmac", ndim, cells, ratio, task) for task in ("traced", "gradient"))
        yield [
            f"{size(ndim, cells)}, λ/μ = {ratio:g}",
            *(f"{m['warm']:.2f} s ({m['first']:.1f} s)" for m in (one, both)),
            f"{both['warm'] / one['warm']:.2f}",
            f"{both['GB']:.2f} GB",
        ]


def growth() -> Iterator[list]:
    yield ["grid", "solve", "per unknown"]
    for ndim, cells in [(2, 256), (2, 1024), (3, 48), (3, 128)]:
        seconds = run("jaxmac", ndim, cells, 1.5)["warm"]
        yield [
            size(ndim, cells),
            f"{seconds:.3f} s",
            f"{1e9 * seconds / ndim / cells**ndim:.0f} ns",
        ]


def bandwidth() -> Iterator[list]:
    yield ["loop", "traffic", "share"]
    loops = {
        "x += y": (2, 8, 1.5, "bandwidth"),
        "operator, 2048²": (2, 2048, 1.5),
        "operator, 128³": (3, 128, 1.5),
    }
    rates = {
        name: (m := run("operator", *task))["bytes"] / m["warm"] for name, task in loops.items()
    }
    for name, rate in rates.items():
        yield [name, f"{rate / 1e9:.1f} GB/s", f"{rate / rates['x += y']:.0%}"]


def accuracy() -> Iterator[list]:
    yield ["grid", "our error", "our time", "NGSolve's error", "its time"]
    for cells in (64, 128, 256, 512):
        both = (run(name, 2, cells, 10, "example") for name in ("jaxmac", "ngsolve"))
        yield [
            size(2, cells),
            *(text for m in both for text in (f"{m['error']:.2e}", f"{m['warm']:.3f} s")),
        ]


def stretched() -> Iterator[list]:
    kinds = {"graded": "graded 50:1", "random": "random up to 50:1", "thin": "every cell 50:1"}
    yield ["problem", "uniform", *(f"{name}: times as long" for name in kinds.values())]
    for ndim, cells, ratio in [(2, 256, 1.5), (2, 256, 1e7), (3, 48, 1.5), (3, 48, 1e7)]:
        even, *others = (run("jaxmac", ndim, cells, ratio, t)["warm"] for t in ("solve", *kinds))
        yield [
            f"{size(ndim, cells)}, λ/μ = {ratio:g}",
            f"{even:.3f} s",
            *(f"{seconds / even:.1f}" for seconds in others),
        ]


def bone() -> Iterator[list]:
    yield ["solver", "first call", "NGSolve solves at 64³", "stiffness"]
    unit = run("ngsolve", 3, 64, 1.5)["warm"]
    for name, contender in [("jaxmac", "tibia"), ("parosol-py, one process", "parosol")]:
        m = run(contender, options.tibia)
        yield [
            name,
            f"{m['first']:.1f} s",
            f"{m['first'] / unit:.2f}",
            f"{m['stiffness']:.0f} N/mm",
        ]


if __name__ == "__main__":
    every = gradient, growth, bandwidth, accuracy, stretched, bone
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", help=HELP)
    parser.add_argument("--tibia", help="the CT volume for the table bone, as for bone.py")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; default all")
    options = parser.parse_args()
    if options.tibia is None:
        if "bone" in options.tables:
            parser.error("the table bone needs --tibia")
        del tables["bone"]
    for name in options.tables or tables:
        print(f"\n## {name}\n")
        for number, row in enumerate(tables[name]()):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")
