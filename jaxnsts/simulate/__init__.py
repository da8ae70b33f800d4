"""Non-stationary processes, the papers' simulation designs and a Monte Carlo runner.

All are pure JAX functions that take a key first.
"""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
