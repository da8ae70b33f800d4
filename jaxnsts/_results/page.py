"""The report's HTML. All text is escaped here, and figures are embedded."""

import base64
import io
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from html import escape
from importlib import metadata
from typing import Any

import pandas as pd

from jaxnsts._base.version import __version__
from jaxnsts._results import plots
from jaxnsts._results.record import Described
from jaxnsts._results.text import cautions_html, facts_html, format_number
from jaxnsts._runtime.tasks import start_task

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin: 2.5rem 0 0.3rem }
.about { color: #57606a; margin-top: 0 }
.verdict { background: #eef4fb; border-left: 4px solid #1f5fa8; padding: 0.6rem 1rem }
.caution { background: #fdf3e1; border-left: 4px solid #b8730a; padding: 0.6rem 1rem }
ul.verdict { padding-left: 2rem }
img { width: 100% } .scroll { overflow-x: auto } summary { cursor: pointer; color: #57606a }
table { border-collapse: collapse; font-size: 0.88rem; margin: 0.8rem 0;
        font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #e1e4e8; text-align: right }
th, .dataframe td { white-space: nowrap } tbody th { text-align: left; vertical-align: top }
"""
_DPI = 140
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def figure(plot: Callable[[Any], Any], panels: int, description: str) -> Future[str]:
    """What ``plot(ax)`` draws, as an image. pyplot and its open figures are left alone.

    It is compressed on another thread, so the next one can be drawn meanwhile.
    """
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.image import imsave
    from matplotlib.layout_engine import TightLayoutEngine

    figure = Figure(dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    axes = plots.fill_figure(figure, panels)
    plot(axes if panels > 1 else axes[0])
    for panel in axes:
        _settle(panel)
    # Measuring labels is slow. An engine that stays on, or has a ``rect``, does it again and again.
    layout = TightLayoutEngine(pad=0.4, h_pad=1, w_pad=1, rect=None)  # type: ignore[arg-type]
    # Fitting letters to pixels is slow too, and of no use in an image that the browser scales.
    with rc_context({"text.hinting": "no_hinting"}):
        layout.execute(figure)
        canvas.draw()

    def compressed() -> str:
        image, options = io.BytesIO(), {"origin": "upper", "metadata": {"Software": None}}
        imsave(image, canvas.buffer_rgba(), format="png", dpi=_DPI, **options)  # type: ignore[arg-type]
        source = base64.b64encode(image.getvalue()).decode()
        return f'<img alt="Plot: {escape(description)}" src="data:image/png;base64,{source}">'

    return start_task(compressed)


def _settle(panel: Any) -> None:
    """Fix what the layout cannot change, which Matplotlib would work out anew at every look."""
    from matplotlib import dates, ticker

    for inner in filter(None, [*panel.spines.values(), panel.get_legend()]):
        inner.set_in_layout(False)
    if isinstance(locator := panel.xaxis.get_major_locator(), dates.DateLocator):
        panel.xaxis.set_major_locator(ticker.FixedLocator(locator()))
    for axis in (panel.xaxis, panel.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)
    formatter = panel.yaxis.get_major_formatter()
    formatter.set_locs(panel.yaxis.get_majorticklocs())
    if not formatter.get_offset():  # such as 1e6, which a title must be moved to clear
        panel.set_title(panel.get_title(), y=1)


def table(frame: pd.DataFrame) -> str:
    """A table that scrolls sideways on a narrow screen."""
    return f'<div class="scroll">{frame.to_html(float_format=format_number, border=0)}</div>'


def result(found: Described, picture: str) -> str:
    """A result's verdict, figure and tables, with its details folded away."""
    verdict = f'<p class="verdict">{escape(found.verdict)}</p>' if found.verdict else ""
    details = f"<details><summary>Details</summary>{facts_html(found._facts())}</details>"
    return verdict + picture + "".join(map(table, found._tables())) + details


def section(title: str, about: str, body: str) -> str:
    """A titled part of the page; ``body`` is HTML."""
    return f'<section><h2>{escape(title)}</h2><p class="about">{escape(about)}</p>{body}</section>'


def page(
    model: str,
    verdicts: list[str],
    cautions: list[str],
    sections: list[str],
    settings: Mapping[str, Any],
) -> str:
    """The whole document."""
    facts = [(name, str(value)) for name, value in settings.items() if value is not None]
    facts += [("jaxnsts version", __version__), ("JAX version", metadata.version("jax"))]
    about = "The same data, settings and versions give the same page."
    items = "".join(f"<li>{escape(verdict)}</li>" for verdict in verdicts)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(model)}</title><style>{_STYLE}</style></head><body>",
            f'<h1>Report: {escape(model)}</h1><ul class="verdict">{items}</ul>',
            cautions_html(cautions),
            *sections,
            section("To repeat this report", about, facts_html(facts)),
            "</body></html>\n",
        ]
    )


def framed(document: str) -> str:
    """A page inside another, such as a notebook, without sharing its styles."""
    style = "width:100%;height:40rem;border:0"
    return f'<iframe sandbox style="{style}" srcdoc="{escape(document)}"></iframe>'
