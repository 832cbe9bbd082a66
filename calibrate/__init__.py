"""Find out which growth rules explain real trees.

The names in `__init__.pyi` are the public interface. They load on first use, so that
`calibrate --help` does not wait for the numerical libraries.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
