"""Results of earlier releases, brought up to date as they are opened. Nothing else knows of them.

Within a format, names are only added. So this fills in what an earlier release did not store.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

_WRITTEN = ["result.npz", "result.vtr", "maps.csv", "moduli.png", "report.html", "summary.json"]


def upgraded(facts: dict[str, Any], stored: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """A summary as it would be written today, given the arrays that were stored with it."""
    if "written" in facts:
        return facts
    settings, facts = facts["settings"], {"fields": [], "written": _WRITTEN} | facts
    if isinstance(settings.get("by_stage"), bool):  # the case's key took the place of the rows
        del settings["by_stage"]
    if "to_ras" in settings:
        maps = [name for name in facts["fields"] if settings.get(name) != "known"]
        maps += [name for name in stored if name.endswith("_std")]
        facts["written"] = [*_WRITTEN, *(f"map-{name}.nii.gz" for name in maps)]
    if "files" in settings and not facts["converged"]:
        settings.setdefault("fingerprint", None)  # it belongs to the checkpoint beside it
    for n, curves in enumerate(settings.get("load_curves", [])):
        for name, curve in curves.items():
            mean = np.nanmean(stored[f"strain_{n}"][..., "xyz".index(name[1])])
            curve.setdefault("deformation", np.divide(curve["strain"], mean).tolist())
    return facts


def upgraded_state(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same for a checkpoint. In those of waves, both moduli once had the same power."""
    power = state.get("unknown power", np.zeros(1))
    return {"unknown loss_power": power} | state if "level scatter" in state else state
