"""Inference for time series whose variance and dependence change over time.

The functions here take tables or arrays, compute in float64 and return NumPy and pandas objects.
``jaxnsts.core`` has the same procedures as pure JAX functions.
"""

import sys

import lazy_loader

from jaxnsts import _stored

sys.meta_path.append(_stored.FormerModules())

# The public names are listed in __init__.pyi and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
