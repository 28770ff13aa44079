"""Stiffness maps from measured displacement."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that reading a file does not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "parts"]
