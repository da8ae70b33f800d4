"""The one place that imports jaxopt. Import this module lazily: jaxopt is slow to load."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import BoxCDQP
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["BoxCDQP", "IterativeSolver", "OptStep"]
