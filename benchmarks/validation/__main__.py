"""Rerun the simulation studies and write docs/validation.md."""

from ..pages import parser_for, write_page

SECTIONS = ["changes", "alarms", "breaks", "cautions", "models", "defaults", "grid", "score"]
SECTIONS += ["monitoring"]
SECTIONS += ["peers", "wu_zhou", "zhou", "sun_zhou", "li_series", "li_tvarx", "kapetanios"]
HEADER = """# Validation

Simulated error rates, in percent unless a table says otherwise. `python -m benchmarks.validation`
writes this page; give it section names to rerun only those.

A cell reads **paper / ours with the paper's options ± Monte Carlo standard error / ours with the
defaults**, and omits the parts that do not apply. ✗ marks a figure that does not reproduce: it is
more than three standard errors of the difference from the paper's.
"""

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS, "validation.md")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    args = parser.parse_args()
    write_page(args, __package__, SECTIONS, HEADER, lambda runs: max(8, round(runs * args.scale)))
