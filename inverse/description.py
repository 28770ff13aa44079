"""What the user says of a specimen and of its unknowns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from inverse.checks import PLANES, choose, deviation, positive, table
from inverse.errors import InputError


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Description:
    """The keywords that `fit` and `Objective` share. Any other names a parameter of the law.

    Each parameter is "field" (a value per cell), "constant" (one for the body), "regions" (one per
    region), or known: a number, an array per cell or a function of the coordinates. The default law
    takes E and nu, or lam and mu; E and mu default to "field".

    Args:
        plane: in 2D, "stress" for a thin sheet, "strain" for a long body, or "slice" for a section
            through any other, as in ultrasound. None in 3D.
        thickness: of a 2D specimen; relates forces to tractions. A sheet's may be a default and
            its exceptions, as in [25.4, {"where": {"y": [3.2, 22.2]}, "value": 6.4}]. Data without
            a unit need none: their forces then count per unit of thickness.
        thickness_std: its standard deviation, for the error bars.
        outline: the specimen's edge, which is free but for the experiments' contacts: a polygon
            [[x, y], ...], a shape, a mask or its file, or {"data": True, "margin": 0.5}. It may
            reach beyond the data. Without it, and without `grid`, `solid` and sides, the body is
            where the data are, and its whole rim moves as measured.
        holes: shapes, polygons or masks, with free edges.
        cracks: polylines [[x, y], ...] with free faces. In 3D they run along z, or are flat
            polygons [[x, y, z], ...].
        grid: a `jaxmac.Grid`, or a dict with any of `x`, `y`, `z` ([low, high]), `cells` (a
            count per axis) and `holes` (a list of shapes). By default the data's bounding box,
            at the data's spacing.
        solid: a shape outside which there is empty space, or "data" for where points were measured.
        regions: shapes by name, or an integer label per cell. Later shapes cover earlier ones,
            and cells in none form the region "background". A shape is {"centre", "radius"}, a
            box such as {"x": [0, 1]}, a boolean per cell, or a function of the coordinates.
        law: the name of a law in the manual, or your own `energy(F, p)`, per unloaded volume at one
            point, where F has shape (3, 3) and p holds the parameters by name. By default it is
            "isotropic", or "neo-hookean" if the data show large strains or rotations. `fit` also
            takes a list of names: it returns the best, and ranks them in `settings["laws"]`.
        parameters: those of the law by name, as an alternative to keywords.
        known: moduli that are known in a region, such as {"gel": {"E": 5e3}}.
        bounds: limits of what is fitted, such as {"E": [1e3, 1e5]}.
        start: values to start from, by name. A parameter of your own energy starts at 1 by default.
            One that starts positive stays so, unless `bounds` reach below zero.
        regulariser: "tv" allows both edges and gradual changes; "smooth" allows no edges.
        weight: of the regulariser; chosen from the data if not given.
        prior: in place of the regulariser, a function from the parameters' fields, by name, to
            residuals. The cost gains half their sum of squares.
        parts: classes derived from those in `inverse.parts`, which take their places.
        devices: JAX devices, or how many, to spread the fit over.
        split: what is divided between the devices: "space" or "experiments".
    """

    plane: str | None = None
    thickness: Any = None
    thickness_std: float = 0.0
    outline: Any = None
    holes: Sequence[Any] | None = None
    cracks: Sequence[Any] | None = None
    grid: Any = None
    solid: Any = None
    regions: Any = None
    law: Any = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    known: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    regulariser: str = "tv"
    weight: float | None = None
    prior: Callable[[dict[str, Any]], Any] | None = None
    parts: Sequence[type] = ()
    devices: Any = None
    split: str = "space"

    @classmethod
    def of(cls, **keywords: Any) -> "Description":
        """From a fit's keywords. One that is None counts as left out."""
        given = {name: value for name, value in keywords.items() if value is not None}
        own = {f.name: given.pop(f.name) for f in fields(cls) if f.name in given}
        parameters = table("parameters", own.pop("parameters", None))
        if twice := given.keys() & parameters.keys():
            raise InputError(f"{min(twice)} is given both alone and in parameters; keep one")
        return cls(parameters=given | dict(parameters), **own)

    def __post_init__(self) -> None:
        if self.plane is not None:
            choose("plane", self.plane, PLANES)
        choose("regulariser", self.regulariser, ["tv", "smooth"])
        for name in ("known", "bounds", "start"):
            table(name, getattr(self, name))
        if self.thickness is not None and self.plane is None and self.thickness != 1:
            raise InputError("thickness is for 2D specimens; give plane, or in 3D leave it out")
        if self.thicknesses()[1] and self.plane != "stress":
            raise InputError('only a sheet can vary in thickness; give plane = "stress"')
        deviation("thickness_std", self.thickness_std)
        if self.weight is not None:
            positive("weight", self.weight)
        if self.prior is not None and (self.weight is not None or self.regulariser != "tv"):
            raise InputError("prior replaces the regulariser and its weight; leave those out")
        if self.prior is not None and not callable(self.prior):
            raise InputError("prior must be a function of the fields that returns residuals")

    def thicknesses(self) -> tuple[float, list[tuple[Any, float]]]:
        """The default, and its exceptions as shapes and values."""
        given: Any = 1.0 if self.thickness is None else self.thickness
        listed: Sequence[Any] = given if isinstance(given, list | tuple) and given else [given]
        usual, *others = listed
        if not all(isinstance(x, Mapping) and x.keys() == {"where", "value"} for x in others):
            raise InputError(
                "a thickness that varies is a default and its exceptions, such as "
                "[25.4, { where = { y = [3.2, 22.2] }, value = 6.4 }]"
            )
        exceptions = [(x["where"], positive("thickness", x["value"])) for x in others]
        return positive("thickness", usual), exceptions

    def part(self, base: type) -> Any:
        """The user's class that derives from a built-in one, or else that."""
        own = [kind for kind in self.parts if issubclass(kind, base)]
        if len(own) > 1:
            raise InputError(f"parts has {len(own)} classes for the {base.__name__}; keep one")
        return own[0] if own else base
