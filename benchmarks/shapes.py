"""The accuracy of cut cells, against conforming finite elements and closed forms."""

import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from forward import shapes  # noqa: E402

jax.config.update("jax_enable_x64", True)
ANGLES, OFFSETS = (0, 5, 17, 34, 45, 60), (0, 0.25, 0.5, 0.8)


def span(errors: np.ndarray) -> str:
    return f"{100 * np.min(errors):+.1f} to {100 * np.max(errors):+.1f}"


print("| cells thick |", " | ".join(f"{a}°" for a in ANGLES), "| arch |\n" + "|---" * 8 + "|")
for thickness in (4.0, 8.0):
    row = [shapes.strip_errors(thickness, angle, OFFSETS) for angle in ANGLES]
    row.append([shapes.arch_error(thickness, 5 * thickness + offset) for offset in OFFSETS])
    print(f"| {thickness:.0f} |", " | ".join(map(span, row)), "|", flush=True)

print("\n| radius | displacement within two radii | on the rim, at worst | peak stress |")
for radius in (10.0, 10.3, 10.6):
    print(f"| {radius} |", " | ".join(f"{100 * e:.2f} %" for e in shapes.hole_errors(radius)), "|")

bores = (4.0, 8.0, 16.0, 32.0)
print("\n| λ/μ | field |", " | ".join(f"bore radius {r:.0f}" for r in bores), "| order |")
for ratio in (1.5, 1e7):
    errors = np.array([shapes.cylinder_errors(bore, ratio) for bore in bores])
    for name, column in zip(("displacement", "stress"), errors.T):
        order = -np.polyfit(np.log(bores), np.log(column), 1)[0]
        row = " | ".join(f"{100 * e:.2f} %" for e in column)
        print(f"| {ratio:g} | {name} | {row} | {order:.1f} |", flush=True)
