"""A monitor, as it stands after its latest rows."""

import os
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import DataWarning
from jaxnsts._data.labels import format_label, label_at, warn
from jaxnsts._procedures.monitoring.arrivals import arrive
from jaxnsts._procedures.monitoring.atomic import write_whole
from jaxnsts._procedures.monitoring.state_file import encode
from jaxnsts._procedures.monitoring.watch import Watch, obstacle, restarted, unstable, updated
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.text import format_settings
from jaxnsts._runtime.run import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MonitorResult(Result):
    """A monitor. ``update`` and ``restart`` give a new one, and leave this as it is.

    ``alarm`` stays true from the row ``alarm_label`` until a restart. ``break_label`` is then the
    likeliest last row before the change, and ``moved`` the likeliest coefficient; both are judged
    at the alarm. If the history holds a change, its stable stretch begins at ``stable_from``.

    ``evidence`` has the latest 1000 rows, of ``n_monitored``; an alarm needs ``threshold``.
    ``n_absent`` counts the rows that gaps in the labels left out. Of the latest update's rows,
    ``n_new`` were new, and those labelled in ``revised`` were late or differed from before.
    """

    alarm: bool
    alarm_label: Any
    break_label: Any
    moved: str | None
    stable_from: Any
    evidence: pd.Series
    threshold: float
    n_monitored: int
    n_absent: int
    n_new: int
    revised: tuple[Any, ...]
    _passed: int
    _watch: Watch
    _derived: ClassVar[tuple[str, ...]] = ("status", "last_label")

    @in_float64
    def update(
        self, new_rows: Any, x: Any = None, *, time: Any = None, missing: str | None = None
    ) -> "MonitorResult":
        """The monitor after more rows. Those that it has already seen are not counted again.

        Parameters
        ----------
        new_rows, x
            As for the history: a table, which may hold old rows too; ``y`` and ``X``; or a series.
        time
            The rows' labels, if they are not where the history's were.
        missing
            ``"raise"`` or ``"drop"``, for this update alone.
        """
        missing = check_choice("missing", missing or self.missing, ("raise", "drop"))
        new = arrive(self._watch.model, self._watch.table, new_rows, x, time)
        watch = updated(self._watch, new, missing)
        revised = tuple(label_at(new.revised, i) for i in range(len(new.revised)))
        if revised:
            warn(_describe_revisions(revised), DataWarning)
        return result_of(watch, new.added, new.passed, revised)

    @in_float64
    def restart(self) -> "MonitorResult":
        """Carry on, with the rows since the change as the history, and with ``alpha`` anew.

        Without an alarm it takes the rows from ``stable_from``, or else all that are kept. If they
        are too few, its ``status`` is ``"learning"`` until updates have brought enough.
        """
        return result_of(restarted(self._watch))

    def save(self, path: str | os.PathLike) -> None:
        """Write the monitor as JSON, for ``load_monitor``. A crash leaves the old file whole."""
        write_whole(path, encode(self._watch))

    @property
    def status(self) -> str:
        """``"watching"``, ``"alarm"``, or after a restart perhaps ``"learning"``."""
        return "learning" if self._watch.state is None else "alarm" if self.alarm else "watching"

    @property
    def last_label(self) -> Any:
        """The label of the latest row seen."""
        return label_at(self._watch.table.index, -1)

    @property
    def nobs(self) -> int:
        """The number of rows used, in the history and since."""
        return self._watch.tally.history + self.n_monitored

    @property
    def n_dropped(self) -> int:
        """Rows dropped by ``missing="drop"``, in the history and since."""
        return self._watch.tally.dropped

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        watch, notes = self._watch, [_describe_revisions(self.revised)] if self.revised else []
        if watch.state is None:
            text = (
                f"Not watching yet, but learning the new regime: {obstacle(watch, watch.since())}."
            )
        elif watch.moved is not None:
            name, rose = watch.moved
            what = "the level" if name == "Intercept" else f"the coefficient of {name}"
            text = (
                f"Alarm at {format_label(self.alarm_label)}. Most likely {what} "
                f"{'rose' if rose else 'fell'} after {format_label(self.break_label)}. To carry "
                "on from there, use restart() (--restart)."
            )
        elif self.n_monitored:
            text = f"No alarm up to {format_label(self.last_label)}. That does not rule out a "
            text += "small or recent change."
        else:
            text = f"No alarm: watching for rows after {format_label(self.last_label)}."
        text += self._doubt(self.alarm) if self.n_monitored else ""
        notes += [] if self.stable_from is None else [unstable(self.stable_from)]
        return " ".join([text, *(f"Note: {note}." for note in notes)])

    def _subject_of_checks(self) -> Subject:
        start = self.labels.get_indexer([self.stable_from])[0]
        return super()._subject_of_checks()._replace(breaks=(int(start),) if start > 0 else ())

    def _facts(self) -> list[tuple[str, str]]:
        watch, facts = self._watch, [("status", self.status)]
        if watch.state is not None:
            first, last = format_label(watch.marks["first"]), format_label(self.labels[-1])
            facts += [
                ("evidence", f"{watch.state.evidence:.3g}; an alarm needs {self.threshold:.3g}"),
                ("history", f"{watch.tally.history} rows, from {first} to {last}"),
                ("monitored", f"{self.n_monitored} row(s), to {format_label(self.last_label)}"),
            ]
        gone = {"dropped as missing": self.n_dropped, "absent in gaps": self.n_absent}
        latest = {"new": self.n_new, "not new": self._passed, "of them revised": len(self.revised)}
        for name, counts in (("rows lost", gone), ("this update", latest)):
            if any(counts.values()):
                facts += [(name, ", ".join(f"{n} {kind}" for kind, n in counts.items() if n))]
        shown = {name: self.settings[name] for name in ("loss", "alpha", "missing")}
        return [*facts, ("settings", format_settings(shown))]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts."""
        return super().to_dict() | jsonable({"first_label": self._watch.marks.get("first")})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the evidence against its threshold."""
        evidence = self.evidence
        ax = plots.axes(ax, self._heading(), self.labels.name, "evidence of a change")
        times = plots.time_axis(ax, evidence.index)
        ax.plot(times, evidence.to_numpy(), color=plots.LINE, label="evidence")
        ax.axhline(self.threshold, **plots.THRESHOLD, label=f"threshold, alpha = {self.alpha:g}")
        marks = {"likeliest break, after": self.break_label, "alarm at": self.alarm_label}
        styles = plots.MARK, plots.THRESHOLD | {"linestyle": "-"}
        for (name, label), style in zip(marks.items(), styles, strict=True):
            if label is not None and label in evidence.index:
                at = times[evidence.index.get_indexer([label])[0]]
                ax.axvline(at, **style, label=f"{name} {format_label(label)}")
        # After a change the evidence soars, which would flatten the part that matters.
        top = min(max([*evidence, self.threshold]) * 3, self.threshold * 1e4)
        ax.set(yscale="log", ylim=(min([*evidence, 1]) / 2, top))
        plots.legend(ax)
        return ax


def result_of(watch: Watch, count: int = 0, passed: int = 0, revised: tuple = ()) -> MonitorResult:
    """The public view of a monitor, after an update with so many new and other rows."""
    return MonitorResult(
        title="Monitor",
        settings=watch.settings,
        alarm="alarm" in watch.marks,
        alarm_label=watch.marks.get("alarm"),
        break_label=watch.marks.get("break"),
        moved=watch.moved[0] if watch.moved else None,
        stable_from=watch.marks.get("stable"),
        evidence=watch.trail.iloc[:, 0].rename("evidence"),
        threshold=1 / watch.settings["alpha"],
        n_monitored=0 if watch.state is None else int(watch.state.rows),
        n_absent=watch.tally.absent,
        n_new=count,
        revised=revised,
        _passed=passed,
        _watch=watch,
        _design=watch.design(),
    )


def _describe_revisions(labels: tuple[Any, ...]) -> str:
    listed = ", ".join(map(format_label, labels[:3])) + ", ..." * (len(labels) > 3)
    return (
        f"{len(labels)} earlier row(s) were revised, or came late and out of order ({listed}); the "
        "evidence stays as it was, and the new values serve for lags and restarts"
    )
