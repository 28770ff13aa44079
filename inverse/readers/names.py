"""What a column's name says: the quantity, the axis and the unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254}
NEWTONS = {"µN": 1e-6, "mN": 1e-3, "cN": 1e-2, "N": 1.0, "daN": 10.0, "kN": 1e3, "MN": 1e6}
NEWTONS |= {"gf": 9.80665e-3, "kgf": 9.80665, "lbf": 4.4482216152605, "kip": 4448.2216152605}
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
PIXELS = ("pixel", "voxel")
MOTIONS = ("displacement", "velocity")
FREQUENCY_KEYS = ("freq", "frequency")
FRAME_KEYS = ("frame", "stage", "step", "loadstep", "timestep", "loadcase", "increment")

_UNITS = {
    "nm": r"nm|nanomet(er|re)s?",
    # Besides mu itself: what the bytes of mu look like when read in the wrong code page.
    "µm": r"(u|μ|âμ|î1⁄4|æ|ƒê|¦ì|¥ì|£g|ì|\\mu ?)m|microns?|micromet(er|re)s?|мкм",
    "mm": r"mm|millimet(er|re)s?|мм",
    "cm": r"cm|centimet(er|re)s?",
    "m": r"m|met(er|re)s?",
    "in": r"in|inch|inches",
    "pixel": r"px|pix|pxl|pixels?|pel",
    "voxel": r"vox|voxels?",
}
_OTHER_UNITS = {
    **{unit: f"(?-i:{unit})" for unit in ("mN", "cN", "MN")},  # milli is not mega
    **{unit: unit for unit in ("daN", "kN", "gf", "min", "h", "Hz", "kHz")},
    "µN": "[uμ](?-i:N)",
    "N": r"n|newtons?",
    "kgf": r"kgf?|kp",
    "lbf": r"lb[fs]?",
    "kip": r"kips?",
    "ms": r"ms|msec",
    "s": r"s|secs?|seconds?",
}
ANY_UNIT = "(?i:{})".format(
    "|".join((_UNITS | _OTHER_UNITS).values()).replace("(", "(?:").replace("?:?", "?")
)
_BRACKETED = re.compile(r"(.+?)\s*[\[({]([^\[\](){}]*)[\])}]")
_BEFORE_UNIT = re.compile(r"(?<=\S)(\s+in\s+|\s*[/,_ -]\s*)", re.IGNORECASE)

_PLACE = (
    "(?:coordinates?|coords?|coor|positions?|pos|points?|location|loc|image|img|pic|reference|ref"
    "|initial|undeformed|undef|undf|original|global|world|model|node|grid|subset)"
)
_SHIFT = "(?:displacements?|displ|disp|dis|deformation|shift|delta|verschiebung|deplacement|d|u)"
_FILLER = "(?:horizontal|vertical|outofplane|model|component|direction|measured|field|vectors?|in)"
_SPEED = "(?:velocity|vel|v)"
_AXES = {
    **{axis: index for group in ("xyz", "uvw", "123") for index, axis in enumerate(group)},
    **{"horizontal": 0, "vertical": 1, "lateral": 0, "axial": 1, "elevational": 2},
}
_WORD = "lateral|axial|elevational|horizontal|vertical"
_PATTERNS = [
    ("position", rf"{_PLACE}*(?P<axis>[xyz]|{_WORD}){_PLACE}*[0c]?"),
    ("position", rf"(?:{_PLACE}+|x)(?P<axis>[123])"),
    ("displacement", rf"{_FILLER}*{_SHIFT}{{1,2}}{_FILLER}*(?P<axis>[xyz123]){_FILLER}*"),
    ("displacement", rf"(?:{_FILLER}|{_SHIFT})*(?P<axis>[uvw])(?:{_SHIFT}|{_FILLER})*c?"),
    ("displacement", rf"(?P<axis>[xyz]|{_WORD}){_FILLER}*{_SHIFT}{_FILLER}*"),
    ("displacement", rf"{_SHIFT}(?P<axis>{_WORD})"),
    ("velocity", rf"{_SPEED}(?P<axis>[xyzuvw123])"),
    ("velocity", rf"(?P<axis>[xyzuvw]){_SPEED}"),
]


@dataclass(frozen=True)
class Name:
    """A column's name, taken apart."""

    text: str  # as written, without the unit
    key: str  # its letters and digits, in lower case
    unit: str | None
    quantity: str | None = None  # "position", "displacement" or "velocity"
    axis: int = 0
    family: str = ""  # shared by the components of one vector


@lru_cache(1024)
def parse(name: str) -> Name:
    """Take a name such as 'disp.Horizontal Displacement U [mm]' apart."""
    text, unit = _split_unit(name.strip())
    key = fold(text)
    # ParaView counts components from zero, as in 'Points:0'.
    counted = re.sub(r":([012])$", lambda digit: "xyz"[int(digit[1])], text)
    spelt = fold(counted.replace("Δ", "d").replace("∆", "d"))
    for quantity, pattern in _PATTERNS:
        if len(spelt) < 60 and (match := re.fullmatch(pattern, spelt)):
            family = spelt[: match.start("axis")] + "*" + spelt[match.end("axis") :]
            family = re.sub("(horizontal|vertical|outofplane)(displacement)?", "", family)
            return Name(text, key, unit, quantity, _AXES[match["axis"]], family)
    return Name(text, key, unit)


def fold(text: str) -> str:
    """The letters and digits of a name, in lower case and without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).lower()))


@lru_cache(1024)
def unit_of(text: str) -> str | None:
    """The usual spelling of a unit of length, force, time or frequency, or else None."""
    text, units = unicodedata.normalize("NFKC", text).strip(), _UNITS | _OTHER_UNITS
    return next((unit for unit in units if re.fullmatch(units[unit], text, re.IGNORECASE)), None)


def known_unit(text: str) -> str | None:
    """The usual spelling of a unit of length, or None if it is not one."""
    return unit if (unit := unit_of(text)) in _UNITS else None


def is_speed(unit: str | None) -> bool:
    """Whether a unit is a length per time. Pixels per frame are a displacement."""
    return bool(unit and re.search(r"(/ ?([mµμun]?s|sec|min|h)|s\^?-1)$", unit.lower()))


def _split_unit(name: str) -> tuple[str, str | None]:
    if match := _BRACKETED.fullmatch(name):
        inside = match[2].strip()
        if inside.lower() in ("x", "y", "z", "u", "v", "w") and not re.match(
            "(?i)force|load", name
        ):
            return name, None
        return match[1], unit_of(inside.removesuffix("/frame")) or inside.strip("-") or None
    for gap in _BEFORE_UNIT.finditer(name[:100]):
        rest = name[gap.end() :]
        speed = is_speed(rest) and known_unit(rest.partition("/")[0])
        time = unit_of(rest) in SECONDS and re.search("(?i)time|zeit|^t$", name[: gap.start()])
        if known_unit(rest) or speed or time or (unit_of(rest) in NEWTONS and rest != "n"):
            return name[: gap.start()], unit_of(rest) or rest
    return name, None
