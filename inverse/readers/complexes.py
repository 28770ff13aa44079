"""Complex values that a file stores as two real columns or arrays."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import MOTIONS, parse

_PARTS = {
    "real": "real|re",
    "imaginary": "imaginary|imag|im",
    "amplitude": "amplitude|magnitude|abs|amp|mag",
    "phase": "arg|phase|angle",
}


def joined(named: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each pair such as uy_re and uy_im, or Re(uy) and Im(uy), by the name uy with its unit."""
    stems: dict[str, dict[str, str]] = {}
    for name in named:
        for part, words in _PARTS.items():
            forms = (
                rf"(?:{words})[ _.]*\((.+?)\).*",
                rf"(?:{words})[ _.]*(.+)",
                rf"(.+?)[ _.]*(?:{words})",
            )
            texts = name, parse(name).text, parse(name).text
            found = (re.fullmatch(form, text, re.IGNORECASE) for form, text in zip(forms, texts))
            if match := next(filter(None, found), None):
                stems.setdefault(match[1], {})[part] = name
    for stem, names in stems.items():
        pair = [names.get(part) for part in ("real", "imaginary")]
        polar = [names.get(part) for part in ("amplitude", "phase")]
        if any(pair) and not all(pair) and stem not in named and parse(stem).quantity in MOTIONS:
            raise InputError(
                f"{pair[0] or pair[1]!r} is half of a complex {stem}. Export its real and its "
                "imaginary part, or rename it."
            )
        first, second = pair if all(pair) else polar
        if not (first and second) or stem in named or named[first].shape != named[second].shape:
            continue
        unit, (a, b) = parse(first).unit, (named[first], named[second])
        radians = np.radians(b) if re.search(r"deg|°", second, re.IGNORECASE) else b
        values = a + 1j * b if all(pair) else a * np.exp(1j * radians)
        yield stem + f" [{unit}]" * bool(unit and unit != stem), values
