"""The names of the built-in laws and of their parameters, to be known before JAX is imported."""

_ISOTROPIC = ("E", "nu", "lam", "mu")

PARAMETERS = {
    "isotropic": _ISOTROPIC,
    "orthotropic": ("E1", "E2", "G12", "nu12", "angle"),
    "neo-hookean": _ISOTROPIC,
    "mooney-rivlin": ("C10", "C01", "K"),
    "yeoh": ("C10", "C20", "C30", "K"),
    "ogden": ("mu", "alpha", "K"),
    "ramberg-osgood": ("E", "nu", "yield_stress", "n"),
}
OF_WAVES = ("loss_factor", "density", "power", "loss_power")
