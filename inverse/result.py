"""What a fit returns: NumPy arrays and plain values, which `save` keeps whole."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from inverse import gauges
from inverse.checks import choose, vector
from inverse.errors import InputError

NOT_DETERMINED = "not determined"
MODULI = ("E", "nu", "lam", "mu")
ORTHOTROPIC = ("E1", "E2", "G12", "nu12", "angle")
# What else a stored result holds, or its settings: no parameter can have such a name.
RESERVED = re.compile(
    r"[xyz]|format|relative|constants|correlation|history|summary|solid|file|allow_pickle"
    r"|.*_std|.*_draws|unreliable|draws|sampler?|plane|thickness|law|frame|cells|weight|stages"
    r"|([xyz]|points|measured|fitted|outliers|noise|edge|holders|strain|stress|scatter)_\d+"
)


class Constant(NamedTuple):
    """A fitted constant and its standard deviation, which is inf if it is not determined."""

    value: float
    std: float

    def __str__(self) -> str:
        """Rounded to the second digit of its deviation."""
        if self.std == np.inf:
            return NOT_DETERMINED
        if not (np.isfinite(self.value) and self.std > 0):
            return f"{self.value:.4g}"
        place = int(f"{self.std:.1e}".partition("e")[2]) - 1
        size = int(np.floor(np.log10(max(abs(self.value), self.std))))
        power = 0 if -4 < size < 6 else size - size % 3
        digits = max(power - place, 0)
        value, std = (f"{round(x, -place) / 10.0**power + 0.0:.{digits}f}" for x in self)
        return f"({value} ± {std})e{power}" if power else f"{value} ± {std}"


class Sketch(NamedTuple):
    """How the specimen was taken to be held in one experiment."""

    edge: np.ndarray  # (n, d): points along its edge and its cracks
    holders: np.ndarray  # (n,): -1 where it is free, 0 where it moves as measured, or a contact
    names: tuple[str, ...]  # of the contacts, which count from 1
    totals: tuple[dict[str, float], ...]  # their known forces and moments


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """One experiment's data beside the fitted model, at the N points that were given.

    Of a load series it holds the displacement that grows with the load, at the largest. Of a wave
    it holds complex amplitudes, in 2D with uz if that was measured.

    Attributes:
        name: the experiment's name.
        points: (N, d) coordinates.
        measured: (N, d) displacement; NaN where a component was not measured.
        fitted: (N, d) the model's displacement, rigid motion included; NaN at points that lie
            outside the body and so were left out.
        outliers: (N,) true where a point disagrees so much that the fit all but ignored it.
        noise: (d,) standard deviation of each component's noise at unit weight, given or
            estimated; NaN for a component that was not measured.
        unit, frame: the unit of length and which way the axes point, if the result knows them.
        sketch: the specimen's edge and contacts, for the report, or None.
        strain, stress: the model's, per cell, then in the order xx, yy, xy or xx, yy, zz, yz, xz,
            xy. Shear strains are the engineering ones. At finite strain they are Green-Lagrange's
            and Cauchy's. None for a wave.
        scatter: (draws, N, d) of the error of `fitted`, for a gauge's error bar; or None.
        nodes: in a joint fit, the grid of this specimen's strain and stress; else None.
    """

    name: str
    points: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    outliers: np.ndarray
    noise: np.ndarray
    unit: str | None = None
    frame: str | None = None
    sketch: Sketch | None = None
    strain: np.ndarray | None = None
    stress: np.ndarray | None = None
    scatter: np.ndarray | None = None
    nodes: tuple[np.ndarray, ...] | None = None

    def __repr__(self) -> str:
        return (
            f"Comparison({self.name!r}, {len(self.points)} points, {self.outliers.sum()} outliers)"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Fitted moduli, how far they can be believed, and how the fit went.

    Attributes:
        nodes: the grid's nodes, one increasing array per axis.
        E, nu, lam, mu: one value per cell, indexed [x, y, z], NaN in empty cells. They are the
            material's 3D constants, also under plane stress, so `lam` is inf where nu is 0.5.
        std: for each modulus fitted as a field, its approximate standard deviation per cell.
        constants: each fitted constant by name: "E" for the whole body, "E[lesion]" for a region.
            Each has a `value` and a `std`, which is inf if the data do not determine it.
        correlation: (n, n) correlations of the constants, in the order of `constants`.
        experiments: data against model, one per experiment.
        history: the misfit at the start and after each iteration.
        warnings: plain sentences on what should not be believed, and why.
        settings: what the fit used, automatic choices included, as values that JSON can hold.
        converged: whether the fit met its stopping test.
        stop_reason: why it stopped; begins with "interrupted" after Ctrl-C.
        relative: true if nothing set the scale, so that the geometric mean of E is 1.
        iterations: the number of the optimiser's steps.
        misfit: root mean square of fitted minus measured displacement, outliers left out, in the
            data's unit of length.
        noise: root mean square of the noise over the same values, in the same unit.
        seconds: the time the fit took, compilation included.
        orthotropic: of such a fit, E1, E2, G12, nu12 and angle per cell, which are attributes too.
            E is then √(E1 E2) and nu is nu12 √(E2 / E1). Empty for other laws.
        fields: every parameter of the law by name, per cell, whether fitted or known. For a rubber
            or an energy, E, nu, lam and mu are the moduli at small strain, unless it has
            parameters of those names. Each is an attribute too, as in `result.loss_factor`.
        unreliable: of a wave, true in the cells where the map rests on no usable data; or None.
        draws, sampler: what `sample` takes its maps from. Only the first is saved.
    """

    nodes: tuple[np.ndarray, ...]
    E: np.ndarray
    nu: np.ndarray
    lam: np.ndarray
    mu: np.ndarray
    std: dict[str, np.ndarray]
    constants: dict[str, Constant]
    correlation: np.ndarray
    experiments: tuple[Comparison, ...]
    history: np.ndarray
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    converged: bool
    stop_reason: str
    relative: bool
    iterations: int
    misfit: float
    noise: float
    seconds: float
    orthotropic: dict[str, np.ndarray] = field(default_factory=dict)
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    unreliable: np.ndarray | None = None
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    sampler: Callable[[int, int], dict[str, np.ndarray]] | None = None

    def __post_init__(self) -> None:
        if not self.fields:
            pair = ("mu", "lam") if "lam" in self.settings else ("E", "nu")
            fields = self.orthotropic or {name: getattr(self, name) for name in pair}
            object.__setattr__(self, "fields", fields)
        axes: Any = {"unit": self.settings.get("length_unit"), "frame": self.settings.get("frame")}
        object.__setattr__(self, "experiments", tuple(replace(e, **axes) for e in self.experiments))

    @property
    def moduli(self) -> dict[str, np.ndarray]:
        """Every map by its name."""
        return self._usual() | {
            name: x for name, x in self.fields.items() if name not in self._usual()
        }

    def sample(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Maps drawn from the posterior: by each fitted parameter's name, (count, *cells)."""
        if not all(isinstance(n, Integral) for n in (count, seed)) or count < 1 or seed < 0:
            raise InputError("count must be a whole number above 0, and seed one from 0 up")
        if self.sampler is not None:
            return self.sampler(int(count), int(seed))
        if count > (kept := min(map(len, self.draws.values()), default=0)):
            raise InputError(
                f"this result has only {kept} draws, and no model to make more. Sample from what a "
                "fit returns, or keep draws by saving dataclasses.replace(result, "
                "draws=result.sample(200))"
            )
        chosen = np.random.default_rng(seed).choice(kept, count, replace=False)
        return {name: maps[chosen] for name, maps in self.draws.items()}

    def gauge(self, start: Any, end: Any, experiment: int = 0) -> Constant:
        """The fitted strain between two points: their change of distance over that distance."""
        if experiment not in range(len(self.experiments)):
            raise InputError(f"experiment counts from 0 to {len(self.experiments) - 1}")
        ends, compared = self._line(start, end), self.experiments[experiment]
        if np.iscomplexobj(compared.fitted):
            raise InputError("a gauge reads static strain, and this is a wave")
        used, nodes = np.isfinite(compared.fitted).all(axis=1), compared.nodes or self.nodes
        solid = ~np.isnan(self.E if compared.strain is None else compared.strain[..., 0])
        first, last = (gauges.interpolation(nodes, solid, compared.points[used], p) for p in ends)
        if first is None or last is None:
            raise InputError(
                f"the gauge's end {ends[int(first is not None)].tolist()} has no data near it"
            )
        span, weights = ends[1] - ends[0], last - first
        moved = span + weights @ compared.fitted[used]
        value, rougher, _ = np.linalg.norm(moved, axis=1) / np.linalg.norm(span) - 1
        if compared.scatter is None:
            return Constant(float(value), np.nan)
        errors = weights[0] @ compared.scatter[:, used] @ span / (span @ span)
        std = np.hypot(np.sqrt(np.mean(errors**2)), value - rougher)
        if compared.strain is not None:
            share = self.settings.get("model_error", {experiment: 0})[experiment]
            bases = np.array([first[2], last[2]]) @ compared.points[used]
            std = np.hypot(std, gauges.unresolved(nodes, compared.strain, ends, bases, share))
        return Constant(float(value), float(std))

    def profile(self, start: Any, end: Any, name: str | None = None) -> gauges.Profile:
        """A fitted map along a line, by default the first: `distance`, `value` and `std`."""
        name, ends = self._fitted_field(name), self._line(start, end)
        shares = (np.arange(count := 2 * max(self.E.shape)) + 0.5) / count
        points = ends[0] + shares[:, None] * (ends[1] - ends[0])
        along = (
            gauges.at_points(self.nodes, x, points) for x in (self.moduli[name], self.std[name])
        )
        return gauges.Profile(shares * np.linalg.norm(ends[1] - ends[0]), *along)

    def features(self, name: str | None = None) -> list[gauges.Feature]:
        """Where a fitted map is significantly high or low: `centre`, `size`, `contrast`, `std`."""
        name = self._fitted_field(name)
        maps = self.moduli[name], self._std_of_contrast(name), self._significance(name)
        return gauges.features_of(self.nodes, *maps, self._is_logarithmic(name))

    def _cells_of(self, constant: str) -> np.ndarray:
        """Where a constant such as "E[lesion]" holds."""
        name, _, region = constant.partition("[")
        if not region:
            return ~np.isnan(self.E)
        return np.isclose(self.moduli[name], self.constants[constant].value, rtol=1e-6, atol=0)

    def _std_of(self, name: str) -> np.ndarray:
        """A parameter's deviation per cell, whether it was fitted as a map or as constants."""
        std = self.std.get(name, 0 * self.E)
        for label, constant in self.constants.items():
            if label.partition("[")[0] == name:
                std = np.where(self._cells_of(label), constant.std, std)
        return std

    def _columns(self) -> dict[str, np.ndarray]:
        """Every map, and the deviations of what was fitted."""
        fitted = [*self.std, *(name.partition("[")[0] for name in self.constants)]
        return self.moduli | {f"{n}_std": self._std_of(n) for n in fitted if n in self.moduli}

    def _stated(self, name: str) -> str:
        """A constant in words, with its unit."""
        constant, unit = self.constants[name], modulus_unit(self, name.partition("[")[0])
        return str(constant) if constant.std == np.inf else f"{constant} {unit}".strip()

    def _is_stiffness(self, name: str) -> bool:
        return name not in self.settings.get("dimensionless", ("nu", "nu12", "angle"))

    def _is_logarithmic(self, name: str) -> bool:
        """Whether ratios say more of a parameter than differences."""
        return self._is_stiffness(name) and not (self.moduli[name] <= 0).any()

    def _std_of_contrast(self, name: str) -> np.ndarray:
        """Without the error of the scale, which all cells share; NaN where nothing is fitted."""
        shared = self._is_stiffness(name) * self.settings.get("scale_std", 0) * self.moduli[name]
        own = np.sqrt(np.maximum(self.std[name] ** 2 - shared**2, 1e-300))
        return np.where(self.std[name] > 0, own, np.nan)

    def _significance(self, name: str) -> np.ndarray:
        """A map's distance from its median in standard deviations; NaN where it is not fitted."""
        values, std = self.moduli[name], self._std_of_contrast(name)
        median, ratios = np.nanmedian(values), self._is_logarithmic(name)
        distance = values * np.log(values / median) if ratios else values - median
        # An error in proportion to a contrast casts no doubt on its sign.
        grown = self.settings.get("contrast_std", 0) * (values - median)
        return distance / np.sqrt(np.maximum(std**2 - grown**2, 1e-300))

    def _fitted_field(self, name: str | None) -> str:
        if not self.std:
            raise InputError('no map was fitted; give a modulus as "field"')
        choose("fitted field", name := name or next(iter(self.std)), self.std)
        return name

    def _line(self, start: Any, end: Any) -> np.ndarray:
        ends = np.array([vector("each end of a line", p, len(self.nodes)) for p in (start, end)])
        if not np.isfinite(ends).all() or (ends[0] == ends[1]).all():
            raise InputError("a line needs two different, finite ends")
        return ends

    def _usual(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in MODULI} | self.orthotropic

    def __getstate__(self) -> dict[str, Any]:
        """For `pickle`: the sampler holds the compiled model."""
        return vars(self) | {"sampler": None}

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in vars(self).get("fields", ()):
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        return self.fields[name]

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.E.shape))
        lines = [f"Result on {cells} cells after {self.iterations} iterations: {self.stop_reason}"]
        for name in self.std:
            values = self.moduli[name]
            lines.append(f"{name} from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}")
        lines += [f"{name} = {self._stated(name)}" for name in self.constants]
        for used, count in zip(*(self.settings.get(key, []) for key in ("stages_used", "stages"))):
            lines += [f"{len(used)} of {count} stages used"] * (count > 1)
        if self.relative:
            lines.append("moduli are relative: the geometric mean of E is 1")
        lines.append(f"misfit {self.misfit:.3g}, noise {self.noise:.3g}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n  ".join(lines)


def modulus_unit(result: Result, name: str) -> str:
    """The unit of one parameter, in words."""
    if not result._is_stiffness(name):
        return "°" if name == "angle" and result.orthotropic else ""
    if result.relative:
        return "relative"
    length = result.settings.get("length_unit") or "length"
    if "frequencies" in result.settings:
        return result.settings.get("modulus_unit") or f"mass / ({length} s²)"
    label = None if length in ("pixel", "voxel") else result.settings.get("modulus_unit")
    return label or f"force / {length}²"
