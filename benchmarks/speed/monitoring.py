"""Many monitors under ``vmap``, against the same formulas in a NumPy loop over the series."""

import jax
import numpy as np

from jaxnsts import core
from jaxnsts.core._monitoring import evidence, noise

from ..validation.tables import Table
from .measure import seconds, show, verdict, warm

TITLE = "Monitoring"
SERIES, HISTORY, NEW, LOOPED = 10_000, 200, 800, 10


class PlainMonitor:
    """One series in NumPy, for whitened regressors. Arrays have a row for each model of the noise.

    The tests hold the core to this statement, so it shares only the constants.
    """

    lag, ar, ma, weight = noise.MODELS.T
    memory = (1 + ma) / (1 - ar)

    def __init__(self, p):
        count = len(self.lag)
        rise = np.maximum(np.log(self.memory) - np.log(self.memory)[:, None], 0)
        leaving = np.where(self.memory > 1, noise.SWITCH_IF_DEPENDENT, noise.SWITCH)
        self.moves = np.outer(leaving, self.weight) * np.exp(-noise.LEAP * rise**2)
        self.moves += np.diag(1 - self.moves.sum(axis=1))
        self.back = self.lag.astype(int) - 1
        self.past, self.filtered = np.zeros((12, p + 1)), np.zeros((count, p + 1))
        self.beta, self.cov = np.zeros((count, p)), np.tile(np.eye(p), (count, 1, 1))
        self.chances, self.last, self.seen = np.full(count, 1 / count), np.zeros(count), 0
        self.fast, self.slow, self.long, self.e2 = np.ones((4, count))
        self.x2, self.xe2 = np.ones((2, count, p))
        self.odds = np.zeros((count, p, len(evidence.SIZES)))

    def learn(self, y, z, scale=1.0):
        row = np.append(z, y)
        self.filtered = row - (self.ar * self.past[self.back].T + self.ma * self.filtered.T).T
        self.past = np.vstack([row, self.past[:-1]])
        x = self.filtered[:, :-1]
        floor = np.maximum(noise.FAST_SHARE * self.fast, noise.LONG_SHARE * self.long)
        variance = self.chances @ np.maximum(self.slow, floor)
        gain = np.einsum("kij,kj->ki", self.cov, x)
        total = variance * scale**2 + (x * gain).sum(axis=1)
        error = (self.filtered[:, -1] - (x * self.beta).sum(axis=1)) / np.sqrt(total)
        cut = np.clip(error, -noise.OUTLIER, noise.OUTLIER)

        doubt = np.maximum(self.chances @ self.memory**2 / self.memory**2 - 1, 0)
        doubted = total + variance * scale**2 * doubt
        self.beta = self.beta + gain * (cut * np.sqrt(total) / doubted)[:, None]
        self.cov = self.cov - np.einsum("ki,kj,k->kij", gain, gain, 1 / doubted)

        before = self.chances @ self.moves
        likelihood = np.exp(-np.minimum(error**2 / 2, noise.MOST_SURPRISE)) / np.sqrt(total)
        likelihood /= before @ likelihood
        self.chances = before * likelihood

        excess = np.maximum(self.xe2 / (self.x2 * self.e2[:, None]) - 0.01, 1)
        x2, own = np.minimum(x**2, noise.OUTLIER**2 * self.x2), error * np.sqrt(variance)
        step = np.minimum((own - self.last) ** 2, noise.JUMP**2 * variance) / 2
        early = 1 / (self.seen + 3)
        self.fast += max(noise.FAST, early) * (step - self.fast)
        self.slow += max(noise.SLOW, early) * (step - self.slow)
        rate = max(noise.LONG, early)
        self.long += rate * (cut**2 * variance - self.long)
        self.e2 += rate * (cut**2 - self.e2)
        self.x2 += rate * (x2 - self.x2)
        self.xe2 += rate * (x2 * cut[:, None] ** 2 - self.xe2)
        self.last, self.seen = own, self.seen + 1
        return error, likelihood, np.sign(x) * np.sqrt(x2 / self.x2), excess

    def watch(self, y, z, stake, scale=1.0):
        """The odds of a change so far, if ``stake`` is the prior chance of one in this row."""
        error, likelihood, x, excess = self.learn(y, z, scale)
        error, shift = error[:, None, None], x[..., None] * evidence.SIZES
        beyond = (np.abs(shift) > evidence.LARGE) & (shift * (error - shift) > 0)
        most = np.where(beyond, evidence.BEYOND, noise.MOST_SURPRISE)
        miss = np.minimum((error - shift) ** 2 / 2, most)
        bounded = np.minimum(error**2 / 2, noise.MOST_SURPRISE) - miss
        factor = np.exp(np.minimum(shift * error - shift**2 / 2, bounded) / excess[..., None])
        carried = np.einsum("jk,jps,k->kps", self.moves, self.odds, likelihood)
        fresh = stake / len(z) * self.chances[:, None, None] * evidence.SHARES
        self.odds = (carried + fresh) * factor
        return self.odds.sum()


def plain_mean(y):
    """The last evidence for a change in the mean of ``y`` after its history."""
    y, monitor, one = y - y[:HISTORY].mean(), PlainMonitor(1), np.ones(1)
    y, wait = y / (1.25 * np.abs(y[:HISTORY]).mean()), 2 * HISTORY
    for value in y[:HISTORY]:
        monitor.learn(value, one)
    for i, value in enumerate(y[HISTORY:], wait):
        odds = monitor.watch(value, one, wait / (i * (i + 1)))
    return odds + wait / (i + 1)


def one_series(y):
    ones = jax.numpy.ones_like(y)
    state = core.monitor_init(y[:HISTORY], ones[:HISTORY])
    return core.monitor_update(state, y[HISTORY:], ones[HISTORY:]).evidence


def tables():
    series = np.random.default_rng(0).normal(size=(SERIES, HISTORY + NEW))
    expected = [plain_mean(y) for y in series[:LOOPED]]
    looped = warm(lambda: [plain_mean(y) for y in series[:LOOPED]]) * SERIES / LOOPED
    with jax.enable_x64(True):
        data = jax.device_put(series)
        run, found = jax.jit(jax.vmap(one_series)).lower(data).compile(), []
        time = seconds(lambda: found.append(run(data)) or found)
    gap = np.abs(np.asarray(found[0])[:LOOPED] / expected - 1).max()
    note = (
        f"The means of {SERIES:,} series in float64, each with {HISTORY} rows of history and {NEW} "
        f"new ones, after compiling. The loop's time is scaled up from {LOOPED} series, on which "
        "the last column compares the evidence."
    )
    row = [show(looped), show(time), verdict(looped / time, 30), f"{gap:.0e}"]
    yield Table("Many series", note, ["NumPy loop", "`vmap`", "speed-up", "difference"], [row])
