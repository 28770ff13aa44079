"""Storage and loss moduli from time-harmonic motion.

A scan shows neither the rim's loads nor the pressure, so no boundary value problem is solved. The
fit asks instead how little the data must be changed to obey the wave equation inside the body:

    cost = min ½ (|u − data|² + |force|²) / noise²,   where  L(moduli) u = force.

The stray force keeps the question local, so that there are no resonances and no false minima a
wavelength apart. This is van Leeuwen and Herrmann's wavefield reconstruction. Priors, steps and
error bars are those of a static fit. Start with `scheme` and `wave`.
"""
