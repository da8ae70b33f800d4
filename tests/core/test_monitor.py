"""The monitor's core, against plain NumPy and its promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.stats import norm

from benchmarks.speed.monitoring import PlainMonitor
from jaxnsts import InputError, core
from jaxnsts.core._monitoring import baseline, runs

pytestmark = pytest.mark.usefixtures("x64")
N, HISTORY = 300, 101
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(3, 2, N)])
NOISE = lfilter([1], [1, -0.3], RNG.standard_t(4, N)) + 40 * (np.arange(N) == 150)
Y = X @ [1, 2] + NOISE + 6 * (np.arange(N) >= 230)


@jax.jit
def watched(y, x, loss):
    """The last state, and the evidence after each new row."""

    def step(state, row):
        state = core.monitor_update(state, *row)
        return state, state.evidence

    state = core.monitor_init(y[:HISTORY], x[:HISTORY], loss)
    return jax.lax.scan(step, state, (y[HISTORY:], x[HISTORY:]))


def plain_fit(loss):
    """The history's coefficients, scores and slope, and the score function."""
    y, x = Y[:HISTORY], X[:HISTORY]
    if isinstance(loss, core.Squared):
        params = np.linalg.lstsq(x, y)[0]
        return params, y - x @ params, lambda e, width: 1.0, lambda e: e
    if isinstance(loss, core.Quantile):
        pairs = np.transpose(np.triu_indices(HISTORY, 1))
        lines = np.linalg.solve(x[pairs], y[pairs, None])[..., 0]
        errors = y - lines @ x.T
        best = np.argmin((errors * (loss.tau - (errors < 0))).sum(axis=1))
        scores = loss.tau - (errors[best] < 0)
        scores[pairs[best]] -= scores.sum() / 2
        scores[pairs[best]] = scores[pairs[best]].mean()
        return lines[best], scores, lambda e, w: norm.pdf(e, 0, w), lambda e: loss.tau - (e <= 0)

    def score(e):
        return np.clip(e, -loss.threshold * loss.scale, loss.threshold * loss.scale)

    def line(slope):
        return [brentq(lambda a: score(y - x @ [a, slope]).sum(), -99, 99, xtol=1e-14), slope]

    params = line(brentq(lambda b: score(y - x @ line(b)) @ x[:, 1], 0, 4, xtol=1e-14))
    return params, score(y - x @ params), lambda e, w: (score(e + w) - score(e - w)) / 2 / w, score


def plain_evidence(loss):
    params, scores, curvature, score = plain_fit(loss)
    residuals, quantile = Y - X @ params, isinstance(loss, core.Quantile)
    size = np.abs(residuals[:HISTORY]).mean()
    slope = np.mean(curvature(residuals[:HISTORY], baseline.BANDWIDTH * size * HISTORY**-0.2))
    unit = 1.25 * np.abs(scores).mean() / slope
    z = np.column_stack([X[:, 0], (X[:, 1] - X[:HISTORY, 1].mean()) / X[:HISTORY, 1].std()])
    monitor, spread, side, length, stuck, path = PlainMonitor(2), 1.0, 0, 0, 0.0, []
    past = {-1: np.array([2.0, 1.0]), 0: np.zeros(2), 1: np.array([2.0, 1.0])}
    for t in range(N):
        fitted = z[t] @ monitor.beta[0] if t >= HISTORY else 0
        e = residuals[t] - unit * fitted
        psi = scores[t] if t < HISTORY else score(e)
        now = np.sign(psi) if quantile else np.sign(e) * (abs(e - psi) > 1e-9)
        if now != side:
            past[side], length = runs.FORGETTING * past[side] + [length, 1], 0
        side, length, scale = now, length + 1, spread
        in_full = not quantile and side and length >= baseline.NO_OUTLIERS
        working = fitted + (e if in_full else psi / slope * scale) / unit
        if quantile:
            latest = np.clip(abs(e) / size, baseline.LEAST, baseline.MOST * spread)
            spread += baseline.RATE * (latest - spread)
        if t < HISTORY:
            monitor.learn(working, z[t], scale)
            continue
        left, later = 2 * HISTORY / (HISTORY + t), 2 * HISTORY / (HISTORY + t + 1)
        share = runs.SHARE * quantile
        if quantile:
            stays = 1 - past[side][1] / past[side][0] / runs.LONGER
            stuck = (stuck + share * (left - later)) / stays * (length > 1)
        odds = monitor.watch(working, z[t], (1 - share) * (left - later), scale)
        path.append(odds + stuck + later)
    return np.array(path)


@pytest.mark.parametrize(
    "loss", [core.Squared(), core.Huber(1.2, 1.5), core.Quantile(0.6)], ids=str
)
def test_evidence_is_the_plain_statements(loss):
    state, path = watched(Y, X, loss)
    expected = plain_evidence(loss)
    first = np.argmax(expected >= 20)
    np.testing.assert_allclose(path[: first + 5], expected[: first + 5], rtol=1e-6)
    assert state.alarm
    assert int(state.alarm_index) == first >= 230 - HISTORY


def test_units_origins_and_the_intercepts_place_do_not_matter():
    moved = np.column_stack([1e-8 * X[:, 1] + 1e-3, 3 * X[:, 0]])
    found, expected = (watched(*data, core.Squared())[1] for data in [(1e8 - 5 * Y, moved), (Y, X)])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_rows_that_are_not_finite_are_counted_and_change_nothing():
    def with_holes(rows):
        y, x = (np.insert(part[:-2], rows, 1.0, axis=0) for part in (Y, X))
        y[rows[0]], x[rows[1] + 1, 1] = np.nan, np.inf
        return watched(y, x, core.Squared())[0]

    early, late = with_holes([120, 130]), with_holes([290, 295])
    assert (early.skipped, early.rows) == (2, N - HISTORY - 2)
    assert early.alarm_index == late.alarm_index + 2
    jax.tree.map(np.testing.assert_array_equal, early.noise, late.noise)


@pytest.mark.parametrize(
    ("y", "x", "status"),
    [
        (X @ [1, 2], X, core.Status.EXACT_FIT),
        (Y, np.ones((N, 2)), core.Status.SINGULAR_DESIGN),
        (np.r_[np.nan, Y[1:]], X, core.Status.NOT_FINITE),
    ],
)
def test_a_bad_history_gives_a_status_and_no_alarm(y, x, status):
    state, path = watched(y, x, core.Squared())
    assert (int(state.status), bool(state.alarm)) == (status, False)
    assert np.isnan(path).all()


def test_wrong_shapes_and_losses_are_refused():
    with pytest.raises(InputError, match=r"shapes \(\) and \(2,\)"):
        core.monitor_update(watched(Y, X, core.Squared())[0], 1.0, jnp.ones(3))
    with pytest.raises(InputError, match="Squared, Huber or Quantile"):
        core.monitor_init(Y, X, core.Lq(1.5))


def test_false_alarms_and_delays_under_vmap():
    @jax.jit
    @jax.vmap
    def alarms(y):
        state = core.monitor_init(y[:200], jnp.ones(200, y.dtype))
        return core.monitor_update(state, y[200:], jnp.ones(300, y.dtype)).alarm_index

    e, late = np.random.default_rng(1).normal(size=(100, 500)), np.arange(500) >= 400
    dependent = lfilter([1], [1, -0.6], e) * (1 + 2 * (np.arange(500) > 300))
    assert np.mean(alarms(np.float32(dependent)) >= 0) <= 0.1
    for shift, most in [(1, 40), (3, 10), (1000, 10)]:
        index = np.asarray(alarms(np.float32(e + shift * late)))
        assert 0 < np.median(np.where(index < 0, np.inf, index)) - 199 <= most
