"""A result as one web page that needs no other file, no network and no script."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from inverse.outputs import curves, pictures
from inverse.outputs.sketch import draw_sketches
from inverse.outputs.store import FORMAT
from inverse.result import Comparison, Result, two_digits

_MOST_FEATURES = 12
_SHOWN = ("gauges", "profiles", "load_curves", "by_stage")  # settings with sections of their own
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
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
        max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }}
img {{ display: block; max-width: 100%; margin: 1rem 0 }}
table {{ border-collapse: collapse; margin: 1rem 0 }}
th, td {{ text-align: left; vertical-align: top; padding: .15rem 1.5rem .15rem 0 }}
th {{ font-weight: 600; min-width: 7rem }}
.warning {{ background: #fff4dc; border-left: 4px solid #d98a00; padding: .5rem 1rem }}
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
    names = ", ".join(experiment.name for experiment in result.experiments)
    body = "\n".join(_sections(result, moduli))
    return _PAGE.format(format=FORMAT, title=escape(f"Stiffness from {names}"), body=body)


def _sections(result: Result, moduli: bytes) -> Iterator[str]:
    yield from _verdict(result)
    yield _tag("h2", "Moduli")
    yield _image("Maps of the moduli", moduli)
    if result.constants:
        yield _constants(result)
    if result.E.ndim == 3:
        for name in result.std:
            yield _picture(f"Slices of {name}", pictures.draw_slices, result, name)
    if result.std:
        yield from _uncertainty(result)
    yield from _readings(result)
    yield _tag("h2", "Measured against fitted displacement")
    yield _tag("p", "A smooth pattern in a residual is the model's error. Crosses mark outliers.")
    for n, experiment in enumerate(result.experiments):
        yield from _experiment(experiment, result.settings, n)
        yield from _mechanics(result, n)
    yield _tag("h2", "Convergence")
    yield _picture("Misfit by iteration", pictures.draw_convergence, result)
    yield _tag("h2", "Settings")
    yield _table(_flattened({k: v for k, v in result.settings.items() if k not in _SHOWN}))


def _verdict(result: Result) -> Iterator[str]:
    unit = result.settings.get("length_unit") or ""
    yield _table(
        [
            ("Converged" if result.converged else "Not converged", result.stop_reason),
            ("Misfit", f"{result.misfit:.3g} {unit}, against noise of {result.noise:.3g} {unit}"),
            ("Scale", "relative: the geometric mean of E is 1" if result.relative else "absolute"),
            ("Grid", " × ".join(map(str, result.E.shape)) + " cells"),
            ("Effort", f"{result.iterations} iterations in {result.seconds:.1f} s"),
        ]
    )
    for warning in result.warnings:
        yield f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>'


def _uncertainty(result: Result) -> Iterator[str]:
    yield _tag("h2", "What is significant")
    yield _tag(
        "p",
        "Coloured cells differ from the median by over two standard deviations. A feature that is "
        "white here could be false. So could lone cells: chance colours up to one in twenty.",
    )
    yield _picture("Significant features", pictures.draw_significance, result)
    for name in result.std:
        scores = result._significance(name)
        if (scores := scores[np.isfinite(scores)]).size:
            above, below = np.mean(scores > 2), np.mean(scores < -2)
            yield _tag("p", f"{name}: {above:.0%} of the cells are higher, and {below:.0%} lower.")
        if features := result.features(name)[:_MOST_FEATURES]:
            kind = "over the median" if result._is_logarithmic(name) else "less the median"
            rows = [
                (
                    str(k),
                    _text([float(f"{x:.4g}") for x in centre]),
                    f"{size:.3g}",
                    _with_bar(*contrast),
                )
                for k, (centre, size, *contrast) in enumerate(features, 1)
            ]
            yield _table([("feature", "centre", "diameter", f"{name} {kind}"), *rows])
    yield _tag("h2", "Uncertainty")
    covered = "noise and the model's error, as far as the residual shows it"
    if not result.settings.keys() & {"model_error", "frequencies"}:  # from the first release
        covered = "noise alone"
    yield _tag(
        "p",
        f"The approximate standard deviation in each cell. It covers {covered}. A density counts "
        "as exact, and so do forces and thickness unless they were given with a deviation.",
    )
    yield _picture("Standard deviation of the moduli", pictures.draw_uncertainty, result)


def _readings(result: Result) -> Iterator[str]:
    """The gauges and profiles that the case asked for."""
    gauges, profiles = (result.settings.get(key, []) for key in ("gauges", "profiles"))
    ends = lambda line: f"from ({_text(line['from'])}) to ({_text(line['to'])})"
    if gauges or profiles:
        yield _tag("h2", "Gauges and profiles")
    if gauges:
        found = lambda g: g.get("fault") or _with_bar(g["value"], g["std"])
        yield _table([("gauge", "", "strain"), *((g["name"], ends(g), found(g)) for g in gauges)])
    for line in profiles:
        yield _tag("p", f"{line['name']}, {ends(line)}, with two standard deviations.")
        for name in result.std:
            about = f"{name} [{pictures.modulus_unit(result, name)}]".removesuffix(" []")
            profile, unit = (
                result.profile(line["from"], line["to"], name),
                result.settings.get("length_unit"),
            )
            yield _picture(f"A profile of {name}", curves.draw_profile, profile, about, unit)


def _mechanics(result: Result, n: int) -> Iterator[str]:
    """One experiment's strain and stress, and what its stages did."""
    if result.experiments[n].strain is not None:
        caption = "The fitted strain and stress"
        yield _tag("p", f"{caption}. They come from the model, so they are free of noise.")
        yield _picture(caption, pictures.draw_tensors, result, result.experiments[n])
    if found := result.settings.get("load_curves", {n: None})[n]:
        yield _picture("Force against the fitted strain", curves.draw_load_curves, found)
    if rows := [row for row in result.settings.get("by_stage", []) if row["experiment"] == n]:
        yield _tag("p", "Each stage alone. Where a constant drifts, the specimen yields or slips.")
        yield _picture("The constants, stage by stage", curves.draw_stages, rows)


def _with_bar(value: float, std: float | None) -> str:
    return f"{value:.4g} ± {two_digits(np.nan if std is None else std)}"


def _errors(settings: Mapping[str, Any], n: int) -> Iterator[str]:
    """What the fit found out about one experiment's errors."""
    if (stages := settings.get("stages")) and stages[n] > 1 and "settling" not in settings:
        yield f"Shown is the increment between two loads that stand for {stages[n]} stages."
    elif stages and stages[n] > 1:
        yield (
            f"Shown is what grows with the load in {settings['stages'][n]} stages, at the largest. "
            f"Settling of {settings['settling'][n]:.1%} of it was taken out."
        )
    if "frequencies" in settings:
        yield (
            f"A wave of {settings['frequencies'][n]:g} Hz, with a median shear wavelength of "
            f"{settings['wavelengths'][n]:.3g} {settings.get('length_unit') or ''}".strip()
            + "."
        )
    if "model_error" in settings:
        yield f"The model's error is about {settings['model_error'][n]:.1%} of the strain."
        if (excess := settings["excess_noise"][n]) > 1.1:
            yield f"Neighbours share their noise, so that it counts {excess:.1f} times."


def _constants(result: Result) -> str:
    rows = [
        ("", "value", "standard deviation", *(f"correlation with {n}" for n in result.constants))
    ]
    for (name, (value, std)), row in zip(result.constants.items(), result.correlation):
        unit = pictures.modulus_unit(result, name.partition("[")[0])
        rows.append((name, f"{value:.6g} {unit}", two_digits(std), *(f"{r:.2f}" for r in row)))
    return _table(rows)


def _experiment(experiment: Comparison, settings: Mapping[str, Any], n: int) -> Iterator[str]:
    unit = settings.get("length_unit")
    outside = np.isnan(experiment.fitted).all(axis=1).sum()
    noise = [f"u{a} {level:.3g}" for a, level in zip("xyz", experiment.noise) if np.isfinite(level)]
    yield _tag("h3", experiment.name)
    yield _tag(
        "p",
        f"{len(experiment.points):,} points, of which {outside:,} outside the body and "
        f"{experiment.outliers.sum():,} outliers. Noise: {', '.join(noise)} {unit or ''}",
    )
    yield _tag("p", " ".join(_errors(settings, n)))
    if experiment.sketch:
        about = [(experiment.sketch, experiment.points)], unit, experiment.frame
        yield _picture("The specimen, its contacts and the data", draw_sketches, *about)
    caption = "Measured and fitted displacement, and the residual"
    yield _picture(caption, pictures.draw_comparison, experiment)


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{path} › {key}" if path else str(key))
    elif text := _text(value):
        yield path, text


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        more = f", … ({len(value)} values)" if len(value) > 12 else ""
        return ", ".join(map(_text, value[:12])) + more
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _table(rows: Iterable[tuple[str, ...]]) -> str:
    lines = (_tag("th", row[0]) + "".join(_tag("td", cell) for cell in row[1:]) for row in rows)
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _picture(description: str, painter: Callable[..., None], *arguments: Any) -> str:
    return _image(description, pictures.png(painter, *arguments))


def _image(description: str, png: bytes) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
