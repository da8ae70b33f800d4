"""The kink test's autoregression and statistic, against plain statements of them."""

import jax
import numpy as np
import pytest
from scipy import signal

from jaxnsts._base.tracing import pipeline
from jaxnsts._runtime.run import pad
from jaxnsts.core._breaks.kinks import largest_score, local_variances, without_best
from jaxnsts.core._breaks.prewhitening import prewhiten

pytestmark = pytest.mark.usefixtures("x64")
N = 200
TIME = (np.arange(N) + 0.5) / N
TAPS = np.array([[0.55, 0.27, 0.12, 0.06], [1, -0.7, 0.4, -0.2]])


def noises():
    shocks = np.random.default_rng(0).normal(size=(N, 3))
    for t in range(1, N):
        shocks[t, 0] += (1.4 * TIME[t] - 0.6) * shocks[t - 1, 0]
    shocks[:, 1] = signal.lfilter([1, -0.4], [1, -0.7], shocks[:, 1])
    return shocks * (1 + 2 * (TIME > 0.6))[:, None]


def plain_fit(e):
    """Each row's coefficients on lags 1 to 5, and the shocks."""
    lags = np.column_stack([np.r_[np.zeros(k), e[:-k]] for k in range(1, 6)])
    rough = (e - lags[:, 0] * (e @ lags[:, 0]) / (lags[:, 0] @ lags[:, 0])) ** 2
    scales = [
        (rough[max(t - 15, 0) : t + 16].mean() + rough.mean() / 1000) ** 0.5 for t in range(N)
    ]
    waves = np.cos(np.pi * np.outer(TIME, range(6)))
    waves[:, 1] = 1 - 2 * TIME
    x = np.hstack([lags[:, 1:] @ TAPS.T, waves * lags[:, :1]]) / np.c_[scales]
    fits = [np.linalg.lstsq(x[:, :count], e / scales) for count in range(3, 9)]
    best = min(fits, key=lambda fit: fit[1][0] + 3.5 * len(fit[0]))[0]
    coefs = np.c_[waves[:, : len(best) - 2] @ best[2:], np.tile(best[:2] @ TAPS, (N, 1))]
    shocks = e - np.sum(coefs * lags, axis=1)
    shocks[0] *= (1 - coefs[0, 0] ** 2) ** 0.5
    return coefs, shocks


def test_the_autoregression_is_weighted_least_squares_and_rebuilds_its_series():
    e = noises()

    @jax.jit
    @pipeline
    def fitted(values):
        model = prewhiten(values, np.int32(N), np.True_)[0]
        return model, model.shocks(values), model.noise(model.shocks(values))

    model, shocks, rebuilt = jax.device_get(fitted(pad(e)))
    np.testing.assert_allclose(rebuilt[:N], e, atol=1e-9)
    assert np.ptp(model.near[:N, 0]) > 0.7
    for j, (coefs, expected) in enumerate(map(plain_fit, e.T)):
        np.testing.assert_allclose(model.near[:N, j], coefs[:, 0], atol=1e-6)
        np.testing.assert_allclose(shocks[:N, j], expected, atol=1e-5)


def test_the_statistic_follows_its_formula():
    line = np.linalg.qr(np.c_[TIME**0, TIME])[0]
    e, added = (v - line @ (line.T @ v) for v in (noises(), (TIME[:, None] - [0.2, 0.5]).clip(0)))
    added /= np.linalg.norm(added, axis=0)
    options = {"window": np.int32(5), "length": np.int32(N), "dependent": np.True_}
    variances = jax.jit(pipeline(local_variances))(pad(without_best(e, added)), **options)
    for column, found in zip(e.T, largest_score(e, np.asarray(variances)[:N], added), strict=True):
        best = max(added.T, key=lambda kink: abs(kink @ column))
        coefs, shocks = plain_fit(column - best * (best @ column))
        runs = [(shocks - shocks.mean())[max(t - 2, 0) : t + 3] for t in range(N)]
        gains = 1 - 0.97 * np.minimum(coefs.sum(axis=1), 0.9)
        rows = np.array([run.sum() ** 2 / len(run) for run in runs]) / gains**2
        assert found == pytest.approx(abs(best @ column) / max(rows @ added**2) ** 0.5, rel=1e-5)
