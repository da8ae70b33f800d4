"""Rerun the simulation studies and write docs/validation.md.

Each section is a module with a ``TITLE`` and a generator ``tables(runs)``; ``runs(R)`` gives the
number of replications to use in place of R.
"""

import argparse
import importlib
import re
from pathlib import Path

import jax

SECTIONS = ["defaults", "breaks", "peers", "wu_zhou", "zhou", "sun_zhou"]
SECTIONS += ["li_series", "li_tvarx", "kapetanios"]
PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
HEADER = """# Validation

Simulated error rates, in percent unless a table says otherwise. `python -m benchmarks.validation`
writes this page; give it section names to rerun only those.

A cell reads **paper / ours with the paper's options ± Monte Carlo standard error / ours with the
defaults**, and omits the parts that do not apply. ✗ marks a figure that does not reproduce: it is
more than three standard errors of the difference from the paper's.
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    parser.add_argument("--page", type=Path, default=PAGE)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)

    for name in args.sections or SECTIONS:
        module = importlib.import_module(f"{__package__}.{name}")
        parts = [f"<!-- {name} -->\n## {module.TITLE}\n"]
        for table in module.tables(lambda count: max(8, round(count * args.scale))):
            print(table, flush=True)
            parts.append(str(table))
        page = args.page.read_text(encoding="utf-8") if args.page.exists() else ""
        old = re.findall(r"(<!-- (\w+) -->.*?)(?=\n<!-- |\Z)", page, re.DOTALL)
        written = {key: text for text, key in old} | {name: "\n".join(parts)}
        ordered = [written[key] for key in SECTIONS if key in written]
        args.page.write_text("\n".join([HEADER, *ordered]), encoding="utf-8")


if __name__ == "__main__":
    main()
