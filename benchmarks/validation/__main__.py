"""Rerun the simulation studies, and write a page for each in docs/validation."""

from ..pages import parser_for, run_sections

SECTIONS = ["changes", "alarms", "breaks", "cautions", "models", "monitoring", "defaults", "grid"]
SECTIONS += ["regressors", "constraints", "quantiles", "volatility", "glance", "long", "score"]
SECTIONS += ["peers"]
PAPERS = ["wu_zhou", "zhou", "sun_zhou", "li_series", "li_tvarx", "kapetanios"]
HEADER = """# {title}

Part of the [validation](../validation.md), and written by `python -m benchmarks.validation {call}`.
Figures are in percent, ± their Monte Carlo standard error, unless a table says otherwise.
"""
CELLS = """
A cell reads **paper / ours with the paper's options / ours with the defaults**, and omits the parts
that do not apply. ✗ marks a figure that does not reproduce: it is more than three standard errors
of the difference from the paper's.
"""


def page(name, title, text, scale):
    call = name + f" --scale {scale:g}" * (scale != 1)
    header = HEADER.format(title=title, call=call) + CELLS * (name in PAPERS)
    return header + f"\n{text}".replace("\n### ", "\n## ")


if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS + PAPERS, "validation")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    args = parser.parse_args()
    args.page.mkdir(exist_ok=True)
    for name, title, text in run_sections(
        args, __package__, SECTIONS + PAPERS, lambda runs: max(8, round(runs * args.scale))
    ):
        (args.page / f"{name}.md").write_text(page(name, title, text, args.scale), encoding="utf-8")
