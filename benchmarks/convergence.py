"""The order of convergence in the paper's examples, up to 128² and 64³."""

import jax

import jaxmac as jm

jax.config.update("jax_enable_x64", True)

print("| example | λ | grid | displacement | normal stress | shear stress |\n" + "|---" * 6 + "|")
for number in (1, 2, 3):
    cells = (8, 16, 32, 64) if number == 3 else (16, 32, 64, 128)
    for lam in (10, 1e7):
        for name, perturbation in [("uniform", 0.0), ("random", 0.25)]:
            problem = jm.paper.example(number, lam)
            rates = jm.paper.convergence(problem, cells, perturbation=perturbation).rates
            groups = [[], [], []]
            for field, rate in rates.items():
                groups[0 if field[0] == "u" else 1 if field[1] == field[2] else 2].append(rate)
            lowest = " | ".join(f"{min(group):.2f}" for group in groups)
            print(f"| {number} | {lam:g} | {name} | {lowest} |", flush=True)
