"""Has a regression changed?"""

from jaxnsts._stored import former_names

# Pickles of version 0.1.0 look for it here.
__getattr__ = former_names("StabilityTest")
