"""Draw the README's picture: ``python -m benchmarks.picture``."""

import jaxnsts as nsts

from .pages import DOCS

if __name__ == "__main__":
    figure = nsts.find_breaks("realint ~ 1", nsts.datasets.macro()[1:]).plot().figure
    figure.set_size_inches(8, 3.2)
    figure.savefig(DOCS / "breaks.png", dpi=100, metadata={"Software": None})
