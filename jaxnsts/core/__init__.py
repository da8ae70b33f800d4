"""Pure JAX pipelines: a key and arrays in, a NamedTuple out.

They work under ``jit``, ``vmap`` and ``grad`` and follow the inputs' dtype. Trouble is reported
in the ``status`` field (see ``Status``), with NaN outputs.
"""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
