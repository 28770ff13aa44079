"""The parts of a fit. Derive a class from one, and pass it as `fit(..., parts=[Mine])`."""

from inverse.infer.laplace import Laplace
from inverse.infer.newton import Minimiser
from inverse.physics.forward import Forward
from inverse.physics.loading import Loading
from inverse.physics.parametrisation import Parametrisation
from inverse.stats.noise import Noise

__all__ = ["Forward", "Laplace", "Loading", "Minimiser", "Noise", "Parametrisation"]
