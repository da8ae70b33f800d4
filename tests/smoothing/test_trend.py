"""The plug-in bandwidth and the kernel smoother."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxnsts._runtime.run import pad
from jaxnsts._smoothing.plugin import plugin_bandwidth
from jaxnsts._smoothing.smoother import kernel_sums, local_linear
from tests import series_formulas as plain

pytestmark = pytest.mark.usefixtures("x64")
compiled = jax.jit(plugin_bandwidth)


def bandwidth(y):
    return float(compiled(pad(y, 1024), len(y)))


def wave(n, noise):
    """A trend plus noise from integer arithmetic, which is the same in R and in any NumPy."""
    i = np.arange(1, n + 1)
    return np.cos(2 * np.pi * i / n) + noise * (i**3 * 7919 % 10007 / 10007 - 0.5)


@pytest.mark.parametrize(
    ("n", "noise", "dpill"),
    [
        (30, 1, 0.0645357948225),
        (150, 0.2, 0.0264120517741),
        (600, 1, 0.0353348707353),
        (1000, 10, 0.0709748758152),
    ],
)
def test_plugin_matches_stored_values_from_kernsmooth(n, noise, dpill):
    assert bandwidth(wave(n, noise)) == pytest.approx(dpill, rel=1e-6)


def test_plugin_matches_kernsmooth():
    installed = ["Rscript", "-e", "library(KernSmooth)"]
    if not shutil.which("Rscript") or subprocess.run(installed, capture_output=True).returncode:
        pytest.skip("needs R with KernSmooth")
    rng, series = np.random.default_rng(0), []
    for n in (20, 45, 99, 100, 222, 409, 600, 1000):
        series += [wave(n, 0) + noise * rng.normal(size=n) for noise in (0.05, 0.3, 3)]
        series.append(rng.normal(size=n).cumsum())
    script = """for (line in readLines(file("stdin"))) {
        y <- as.numeric(strsplit(line, " ")[[1]])
        cat(sprintf("%.15g ", KernSmooth::dpill(seq_along(y) / length(y), y))) }"""
    text = "".join(" ".join(map(str, y)) + "\n" for y in series)
    run = subprocess.run(["Rscript", "-e", script], input=text, text=True, capture_output=True)
    expected = np.array(run.stdout.split(), float)
    np.testing.assert_allclose([bandwidth(y) for y in series], expected, rtol=1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e7), (1, 1e8), (1e-8, 0), (-1e160, 0)])
def test_plugin_ignores_units_and_origin(scale, offset):
    y = wave(600, 1)
    assert bandwidth(scale * y + offset) == pytest.approx(bandwidth(y), rel=1e-6)


def test_plugin_narrows_under_positive_dependence():
    shocks = np.random.default_rng(0).normal(size=650)
    dependent = np.convolve(shocks, 0.8 ** np.arange(51), "valid")
    trend = wave(600, 0)
    assert bandwidth(trend + 0.2 * dependent) < 0.7 * bandwidth(trend + 0.2 * shocks[:600])


@pytest.mark.parametrize("y", [np.ones(200), np.arange(200.0) ** 3, np.full(200, np.nan)])
def test_plugin_falls_back_without_noise(y):
    assert bandwidth(y) == pytest.approx(200**-0.2 / 4)


def test_plugin_falls_back_where_the_pilot_fits_are_singular():
    y = wave(12, 1e-4)
    assert bandwidth(y) == pytest.approx(2 / 12)
    gradient = jax.jit(jax.grad(plugin_bandwidth))
    for series in (y, np.ones(12)):
        assert np.isfinite(gradient(pad(series, 1024), 12)).all()


def test_plugin_in_float32_ignores_padding():
    y = wave(600, 0.01)
    single = compiled(np.append(y, np.full(40, np.nan)).astype(np.float32), 600)
    assert single.dtype == jnp.float32
    assert float(single) == pytest.approx(bandwidth(y), rel=1e-3)


@pytest.mark.parametrize("size", [100, 129])
@pytest.mark.parametrize("width", [0.005, 0.05, 30.0])
def test_smoother_equals_weighted_least_squares(size, width):
    y = plain.volatile(100)
    fit = jax.jit(local_linear)(np.append(y, np.full(size - 100, np.nan)), width, 100)
    np.testing.assert_allclose(fit, pad(plain.local_linear(y, width), size), atol=1e-9)


def test_kernel_sums_equal_the_direct_sums():
    values = np.random.default_rng(0).normal(size=(64, 2, 3))
    u = (np.arange(64)[None] - np.arange(64)[:, None]) / (64 * 0.4)
    expected = [np.tensordot(norm.pdf(u) * u**power, values, 1) for power in (0, 1, 2)]
    np.testing.assert_allclose(kernel_sums(values, 0.4, 64, (0, 1, 2)), expected, atol=1e-12)
