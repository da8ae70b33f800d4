"""The monitor's false alarms and delays, beside the classical CUSUM monitor's."""

import functools

import jax
import numpy as np
from scipy.signal import lfilter

from jaxnsts import core

from .noises import HELD_OUT, SCOREBOARD, TUNING, arma
from .tables import Table

TITLE = "Monitoring"
HISTORY, ROWS, CHANGE = 200, 1000, 600
LOSSES = [core.Squared(), core.Huber(), core.Quantile(0.5)]
CELL = "Cells read **squared / Huber / median loss (classical)**."


def jumping(row, **values):
    """Noise whose ``ar`` or ``sd`` goes from its first value to its second at ``row``."""

    def noise(rng, n):
        def at(pair):
            return lambda t: np.where(t * n < row - 0.5, *pair)

        return arma(rng, n, **{name: at(pair) for name, pair in values.items()})

    return noise


TRIAL = {
    "independent": SCOREBOARD["independent"],
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    **{name: SCOREBOARD[name] for name in ("GARCH 0.1, 0.85", "AR 0.5", "AR 0.8")},
    "sd triples at row 300": jumping(300, sd=(1, 3)),
    "AR 0.5, sd triples at row 300": jumping(300, ar=(0.5, 0.5), sd=(1, 3)),
    "AR 0, then 0.5 from row 300": jumping(300, ar=(0, 0.5)),
}
OTHERS = {name: noise for name, noise in (SCOREBOARD | HELD_OUT).items() if name not in TRIAL}
SETTING = TUNING | {
    "AR 0.9": functools.partial(arma, ar=0.9),
    "AR 0, then 0.65 from row 350": jumping(350, ar=(0, 0.65)),
    "AR 0.3, then 0.8 from row 400": jumping(400, ar=(0.3, 0.8)),
    "sd falls to a quarter at row 250": jumping(250, sd=(4, 1)),
    "Bernoulli 0.05": lambda rng, n: 1.0 * (rng.random(n) < 0.05),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
}
"""The designs on which the monitor's constants were set, together with the delays' targets."""


@functools.partial(jax.jit, static_argnames="history")
def _alarms(loss, y, x, history):
    def one(series):
        y, x = series
        state = core.monitor_init(y[:history], x[:history], loss)
        state = core.monitor_update(state, y[history:], x[history:])
        return state.alarm_index, state.status

    return jax.vmap(one)((y, x))


def ours(loss, y, x, history=HISTORY):
    """Each series' row of alarm, from 0; infinite if there is none."""
    rows = np.arange(len(y) + -len(y) % 100).reshape(-1, 100) % len(y)
    with jax.enable_x64(False):
        found = [_alarms(loss, y[at], x[at], history) for at in rows]
    index, status = np.concatenate(found, axis=1)[:, : len(y)]
    # A refused history raises no alarm, which must not pass for a good error rate.
    assert np.mean(status != 0) <= 0.01, np.bincount(status)
    return np.where(index < 0, np.inf, index + history)[status == 0]


def classical(y, x, history=HISTORY):
    """The OLS-CUSUM monitor of Chu, Stinchcombe and White (1996) at 5%."""
    params = np.linalg.pinv(x[:, :history]) @ y[:, :history, None]
    residuals = y - (x @ params)[..., 0]
    sd = residuals[:, :history].std(axis=1, ddof=x.shape[-1], keepdims=True)
    t = np.arange(history + 1, y.shape[1] + 1) / history
    boundary = sd * np.sqrt(history * t * (t - 1) * (7.815 + np.log(t / (t - 1))))
    crossed = np.abs(residuals[:, history:].cumsum(axis=1)) > boundary
    return np.where(crossed.any(axis=1), crossed.argmax(axis=1) + history, np.inf)


def rate(alarms):
    return f"{100 * np.isfinite(alarms).mean():.1f}"


def delay(alarms, change):
    """The median count of rows from the change to the alarm, both included."""
    rows = np.median(alarms[alarms >= change] - change + 1)
    return f"{rows:g}" if np.isfinite(rows) else "never"


def cell(y, x=None, measure=rate, losses=LOSSES, history=HISTORY):
    x = np.stack([np.ones_like(y), *([] if x is None else [np.broadcast_to(x, y.shape)])], axis=-1)
    found = [measure(ours(loss, y, x, history)) for loss in losses]
    return f"{' / '.join(found)} ({measure(classical(y, x, history))})"


def regressor(rng, shape, ar=0.5):
    return lfilter([(1 - ar**2) ** 0.5], [1, -ar], rng.normal(size=shape))


def sample(rng, noise, count, n=ROWS):
    return np.array([noise(rng, n) for _ in range(count)])


def false_alarms(rng, noises, count, n=ROWS, **options):
    rows = []
    for name, noise in noises.items():
        y = sample(rng, noise, count, n)
        rows.append([name, cell(y, **options), cell(y, regressor(rng, y.shape), **options)])
    return ["noise", "mean", "regression"], rows


def replications(count):
    return f"{count} replications: a rate near 5 has a standard error of {21.8 / count**0.5:.1f}."


def delays(rng, count):
    e, x = rng.normal(size=(2, count, ROWS))
    cases = [
        (f"{size} sd in the mean", CHANGE, e, size, None, target)
        for size, target in [(0.5, ""), (1, 35), (2, ""), (3, 8), (10, "")]
    ]
    cases += [
        ("1 sd in the mean", 220, e, 1, None, ""),
        ("2 sd in the mean, AR 0.5", CHANGE, regressor(rng, e.shape), 2, None, ""),
        ("5 sd in the mean, AR 0.8", CHANGE, regressor(rng, e.shape, 0.8), 5, None, ""),
        ("1 in a slope", CHANGE, e, x, x, 45),
    ]
    for name, row, noise, shift, x, target in cases:
        y = noise + shift * (np.arange(ROWS) >= row)
        yield [name, row, cell(y, x, functools.partial(delay, change=row)), target]


def awkward(rng, count):
    e, x = rng.normal(size=(2, count, ROWS))
    slow, time, arch = regressor(rng, e.shape, 0.95), np.arange(ROWS), "GARCH 0.1, 0.85"
    dependent, clustered = regressor(rng, e.shape, 0.6), sample(rng, TRIAL[arch], count)
    cases = {
        "a trend, AR 0.6": (dependent, time / ROWS),
        "an AR 0.95 regressor, AR 0.6": (dependent, slow),
        "sd in proportion to exp(x / 2)": (e * np.exp(x / 2), x),
        "a dummy for 10% of the rows, where the sd triples": (e * (1 + 2 * (x > 1.28)), x > 1.28),
        f"the response's lag, {arch}": (clustered, np.roll(clustered, 1, axis=1)),
    }
    rows = [[name, cell(*pair)] for name, pair in cases.items()]
    upper = (e - 1.2816) * np.where(time < 300, 1, 3)
    name = "the 0.9 quantile alone, about which the sd triples"
    return [*rows, [name, cell(upper, losses=[core.Quantile(0.9)]).split()[0]]]


def tables(runs):
    rng, many, count, few = np.random.default_rng(91), runs(1000), runs(400), runs(200)
    note = (
        f"The chance of any alarm at 5%, with {HISTORY} rows of history and {ROWS - HISTORY} new "
        f"ones, in float32. {CELL} The classical monitor is the OLS-CUSUM of Chu, Stinchcombe and "
        "White (1996), on the same series. The regression has an intercept and an AR 0.5 "
        "regressor. Of these designs, the first helped to set the constants, and AR 0.8 one of the "
        "quantile's. The targets are at most 7, "
        f"and 10 where the dependence changes. {replications(many)}"
    )
    yield Table("False alarms of the monitor", note, *false_alarms(rng, TRIAL, many))

    note = (
        f"Median rows from a change to its alarm, in {many} replications. {CELL} The noise is "
        "independent unless named. The targets are for squared loss, and guided the constants."
    )
    columns = ["change", "at row", "delay", "target"]
    yield Table("Delays", note, columns, list(delays(rng, many)))

    note = f"Designs that set none of the monitor's constants. {CELL} {replications(count)}"
    yield Table("Other noise", note, *false_alarms(rng, OTHERS, count))
    yield Table("Other regressors", note, ["design", "false alarms"], awkward(rng, count))

    chosen = {name: TRIAL[name] for name in ("independent", "t(3)", "AR 0.8")}
    chosen |= dict(list(TRIAL.items())[-2:])
    note = f"Squared loss (classical). The target is at most 8. {replications(few)}"
    found = false_alarms(rng, chosen, few, 10_000, losses=LOSSES[:1])
    yield Table("Ten thousand rows", note, *found)

    note = f"As after a restart: 40 rows of history, and 300 new ones. {CELL} {replications(count)}"
    chosen = {name: TRIAL[name] for name in list(TRIAL)[:6]}
    yield Table("A short history", note, *false_alarms(rng, chosen, count, 340, history=40))

    rows = [[k, cell(sample(rng, v, few), losses=LOSSES[:1])] for k, v in SETTING.items()]
    note = (
        "The designs that set the constants, for a mean with squared loss (classical). A random "
        f"walk has no mean to keep, and gets a caution. {replications(few)}"
    )
    yield Table("The monitor's tuning designs", note, ["noise", "false alarms"], rows)
