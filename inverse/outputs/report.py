"""A result as one web page that needs no other file, no network and no script."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from inverse.outputs import curves, pictures
from inverse.outputs.card import material_card
from inverse.outputs.sketch import draw_sketches
from inverse.outputs.store import FORMAT, frames_used
from inverse.result import Constant, Result, Sketch, modulus_unit

_LISTED = 12  # the most features, or values of one setting
# Settings with sections of their own.
_SHOWN = ("gauges", "profiles", "load_curves", "by_stage", "stages_used", "laws", "region_means")
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="jaxmac-format" content="{format}">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
        max-width: 72rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ font-size: 1.6rem; margin: 0 }}
h2 {{ margin-top: 2rem; border-bottom: 1px solid #d5dae1; break-after: avoid }}
img {{ display: block; max-width: 100%; margin: .7rem 0 }}
table {{ border-collapse: collapse; margin: .7rem 0; font-variant-numeric: tabular-nums }}
th, td {{ text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0 }}
th {{ font-weight: 600; overflow-wrap: break-word }}
pre {{ background: #f3f5f8; padding: .7rem 1rem; white-space: pre-wrap }}
header {{ display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: start }}
header > div {{ flex: 1 1 24rem }}
header > div:has(img) {{ flex: 0 1 auto }}
header table:first-child {{ font-size: 1.15rem }}
.warning {{ background: #fff4dc; border-left: 4px solid #d98a00; padding: .4rem .8rem }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def report(result: Result, moduli: bytes) -> str:
    """The text of report.html. `moduli` is the picture of those."""
    first, *others = result.experiments
    names = first.name + f" and {len(others)} more" * bool(others)
    body = "\n".join(_sections(result, moduli))
    return _PAGE.format(format=FORMAT, title=escape(f"Stiffness from {names}"), body=body)


def _sections(result: Result, moduli: bytes) -> Iterator[str]:
    """First the answer, then the evidence for it, then the details."""
    waves, mapped = "frequencies" in result.settings, pictures.varying(result)
    found = list(curves.load_curves(result))
    yield from ("<header><div>", *_answer(result), "</div><div>")
    yield _image("The maps" if mapped else "The data and the fit", moduli) + "</div></header>"
    if found and mapped and "load_curves" in result.settings:
        yield _picture("The load curves", curves.draw_load_curves, found[:6])
    if laws := result.settings.get("laws"):
        yield _tag("h2", "The laws, from the best down") + _records(laws)
    if waves and mapped:
        yield _tag("h2", "The waves") + _picture("The waves", pictures.draw_waves, result)
    if compared := [] if waves else result.experiments[0 if found or mapped else 1 :]:
        yield _tag("h2", "Measured and fitted strain")
        yield _tag("p", "Both are taken from the displacement at the same points, in the same way.")
        if "stages" in result.settings:
            since = "" if "settling" in result.settings else ", less that at a low load"
            yield _tag(
                "p", f"Strain and stress are those at the largest load that was used{since}."
            )
        for each in compared:
            yield _tag("h3", each.name) if len(result.experiments) > 1 else ""
            yield _picture("Measured and fitted strain", pictures.draw_strains, each)
    if card := material_card(result):
        yield _tag("h2", "Material card for Abaqus or CalculiX") + _tag("pre", card)
    if result.std:
        yield from _uncertainty(result)
    yield from _readings(result)
    for n in range(len(result.experiments)):
        yield from _experiment(result, n)
    yield _tag("h2", "The fit") + _table(_effort(result))
    if len(names := list(result.constants)) > 1:
        rows = ((name, *(f"{r:.2f}" for r in row)) for name, row in zip(names, result.correlation))
        yield _table(rows, ("correlation", *names))
    settings = _flattened({k: v for k, v in result.settings.items() if k not in _SHOWN})
    yield f"<details><summary>All settings</summary>{_table(settings)}</details>"


def _answer(result: Result) -> Iterator[str]:
    settings, symbol = result.settings, lambda name: pictures.SYMBOLS.get(name) or name
    rows = [(symbol(name), result._stated(name)) for name in result.constants]
    for name in result.std:
        low, median, high = np.nanpercentile(result.moduli[name], (1, 50, 99), method="nearest")
        unit = modulus_unit(result, name)
        rows.append((symbol(name), f"{median:.4g} {unit} (median), from {low:.4g} to {high:.4g}"))
    yield from _regions(result) if "region_means" in settings else ()
    yield _table(rows)
    plane = {"stress": ", in plane stress", "strain": ", in plane strain"}.get(
        settings.get("plane") or "", ""
    )
    about = [f"The law is {settings['law']}{plane}."] if "law" in settings else []
    about += ["Each ± is one standard deviation."] * bool(result.constants)
    about += ["The moduli are relative: the geometric mean of E is 1."] * result.relative
    yield _tag("p", " ".join(about))
    for each, used, count in zip(
        result.experiments, frames_used(result), settings.get("stages", ())
    ):
        if used and count > 1:
            name = f" of {each.name}" * (len(result.experiments) > 1)
            yield _tag("p", f"Stages used{name}: {_ranges(used)}, of {count} read.")
    for warning in result.warnings:
        yield f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>'


def _regions(result: Result) -> Iterator[str]:
    """A wave's means, with a column for each region."""
    means, modulus = result.settings["region_means"], modulus_unit(result, "mu")
    speed = f"{result.settings.get('length_unit') or 'length'}/s"
    rows = []
    for name in next(iter(means.values())):
        label = curves.with_unit(
            name.replace("''", "″").replace("'", "′"), modulus if "G" in name else speed
        )
        rows.append((label, *(_with_bar(*region[name]) for region in means.values())))
    yield _table(rows, ("mean", *means))


def _effort(result: Result) -> Iterator[tuple[str, str]]:
    unit = result.settings.get("length_unit") or ""
    yield "Converged" if result.converged else "Not converged", result.stop_reason
    yield "Misfit", f"{result.misfit:.3g} {unit}, against noise of {result.noise:.3g} {unit}"
    yield "Last misfits", ", ".join(f"{misfit:.4g}" for misfit in result.history[-6:])
    yield "Grid", " × ".join(map(str, result.E.shape)) + " cells"
    yield "Effort", f"{result.iterations} iterations in {result.seconds:.1f} s"


def _uncertainty(result: Result) -> Iterator[str]:
    for name in result.std if result.E.ndim == 3 else ():
        yield _tag("h2", title := f"Slices of {name}")
        yield _picture(title, pictures.draw_slices, result, name)
    yield _tag("h2", "What is significant")
    yield _tag(
        "p",
        "Coloured features differ from the median by over two standard deviations. One that is "
        "white here could be false. So could lone cells: chance colours up to one in twenty.",
    )
    yield _picture("Features and standard deviations", pictures.draw_uncertainty, result)
    for name in result.std:
        kind = f"{name} {'over' if result._is_logarithmic(name) else 'less'} the median"
        yield _records(
            [
                {
                    "centre": ", ".join(f"{x:.4g}" for x in centre),
                    "diameter": f"{size:.3g}",
                    kind: _with_bar(*contrast),
                }
                for centre, size, *contrast in result.features(name)[:_LISTED]
            ]
        )


def _readings(result: Result) -> Iterator[str]:
    """The gauges and profiles that the case asked for."""
    gauges, profiles = (result.settings.get(key, []) for key in ("gauges", "profiles"))
    ends = lambda line: f"from ({_text(line['from'])}) to ({_text(line['to'])})"
    if gauges or profiles:
        yield _tag("h2", "Gauges and profiles")
    found = lambda g: g.get("fault") or _with_bar(g["value"], g["std"])
    yield _records([{"gauge": g["name"], "": ends(g), "strain": found(g)} for g in gauges])
    for line in profiles:
        yield _tag("p", f"{line['name']}, {ends(line)}, with two standard deviations.")
        for name in result.std:
            profile = result.profile(line["from"], line["to"], name)
            about = (
                curves.with_unit(name, modulus_unit(result, name)),
                result.settings.get("length_unit"),
            )
            yield _picture(f"A profile of {name}", curves.draw_profile, profile, *about)


def _experiment(result: Result, n: int) -> Iterator[str]:
    experiment, settings = result.experiments[n], result.settings
    outside, unit = np.isnan(experiment.fitted).all(axis=1).sum(), experiment.unit or ""
    noise = [f"u{a} {level:.3g}" for a, level in zip("xyz", experiment.noise) if np.isfinite(level)]
    facts = [
        f"{len(experiment.points):,} points, of which {outside:,} outside the body and "
        f"{experiment.outliers.sum():,} outliers. Noise: {', '.join(noise)} {unit}"
    ]
    if "wavelengths" in settings:
        frequency, length = settings["frequencies"][n], settings["wavelengths"][n]
        facts.append(f"At {frequency:g} Hz the median shear wavelength is {length:.3g} {unit}")
    if "model_error" in settings:
        facts.append(f"The model's error is about {settings['model_error'][n]:.1%} of the strain")
    yield _tag("h2", f"Details of {experiment.name}") + _tag(
        "p", ". ".join(map(str.strip, facts)) + "."
    )
    if "frequencies" in settings:
        return
    if experiment.sketch:
        sketch = _as_read(experiment.sketch, settings.get("load_curves", {n: None})[n] or {})
        about = [(sketch, experiment.points)], unit, experiment.frame
        yield _picture("The specimen, its contacts and the data", draw_sketches, *about)
    yield _tag("p", "A smooth pattern in a residual is the model's error. Crosses mark outliers.")
    yield _picture("Measured less fitted displacement", pictures.draw_residuals, experiment)
    if experiment.stress is not None:
        yield _tag("p", "The fitted stress. It is left out beside edges that are held.")
        yield _picture("The fitted stress", pictures.draw_stress, result, experiment)
    if rows := [row for row in settings.get("by_stage", []) if row["experiment"] == n]:
        yield _tag("p", "Each stage alone. Where a constant drifts, the specimen yields or slips.")
        yield _picture("The constants, stage by stage", curves.draw_stages, rows)


def _as_read(sketch: Sketch, series: Mapping[str, Any]) -> Sketch:
    """With a series' largest readings as its forces, which the user can check against the log."""
    totals = tuple(map(dict, sketch.totals))
    for name, (contact, _) in curves.forces_of(sketch).items():
        if name in series:
            forces, known = np.array(series[name]["force"], float), totals[contact - 1]
            known[name[:2]] = float(forces[np.nanargmax(abs(forces))])
    return sketch._replace(totals=totals)


def _with_bar(value: float | None, std: float | None) -> str:
    """What is not finite is None in a result that was loaded."""
    return str(Constant(np.nan if value is None else value, np.inf if std is None else std))


def _ranges(numbers: Sequence[int]) -> str:
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _records(records: Sequence[Mapping[str, Any]]) -> str:
    keys = tuple(dict.fromkeys(key for record in records for key in record))
    rows = (tuple(_text(record.get(key)) for key in keys) for record in records)
    return _table(rows, keys) if records else ""


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        value = {k: item for k, item in enumerate(value, 1) if k <= _LISTED or k == len(value)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{path} › {key}" if path else str(key))
    elif text := _text(value):
        yield path, text


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        more = f", … ({len(value)} values)" if len(value) > _LISTED else ""
        return ", ".join(map(_text, value[:_LISTED])) + more
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _table(rows: Iterable[tuple[str, ...]], head: Sequence[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in head)] if head else []
    lines += (_tag("th", row[0]) + "".join(_tag("td", cell) for cell in row[1:]) for row in rows)
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _picture(description: str, painter: Callable[..., None], *arguments: Any) -> str:
    return _image(description, pictures.png(painter, *arguments))


def _image(description: str, png: bytes) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
