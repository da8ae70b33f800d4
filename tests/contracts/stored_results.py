"""One small result of every class, on simulated data, and everything that each can be asked.

With a release installed, ``python stored_results.py`` writes that release's ``released/*.xz``.
"""

import dataclasses
import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxnsts as nsts
from jaxnsts import core, simulate

RELEASED = Path(__file__).with_name("released")
_A, _NOISE = np.random.default_rng(0).normal(size=(2, 64)).round(2)
DATA = pd.DataFrame(
    {"y": _A + _NOISE + 4 * (np.arange(64) >= 30), "a": _A, "kind": ["u", "v"] * 32},
    pd.period_range("2000-01", periods=64, freq="M"),
)
FEW = {"replicates": 39, "seed": 3}


def make():
    """The results, by name."""
    y, losses = DATA["y"], [nsts.Squared(), nsts.Quantile(0.4)]
    fit = nsts.fit("y ~ center(a) + kind", DATA, constraints="center(a) >= 1.5", **FEW)
    curves = nsts.fit_time_varying("y ~ a", DATA, bandwidth=0.2, **FEW)
    return {
        "stability": nsts.stability_test("y ~ a", DATA, loss=losses, **FEW),
        "screen": nsts.screen(DATA[["y", "a"]], **FEW),
        "breaks": nsts.find_breaks("y ~ a", DATA, n_breaks=1, **FEW),
        "fit": fit,
        "fits": nsts.fit("y ~ a", DATA, loss=losses, window=4, bandwidth=1.0, **FEW),
        "test": fit.test("Intercept = 0"),
        "region": fit.conf_region(["Intercept", "center(a)"]),
        "arch": nsts.fit_arch(DATA["a"], **FEW),
        "mean": nsts.mean_interval(y, **FEW),
        "mean change": nsts.mean_change_test(y, **FEW),
        "autocovariance": nsts.autocovariance_change_test(y, **FEW),
        "smooth": nsts.smooth_change_test("y ~ a", DATA, points=10, **FEW),
        "curves": curves,
        "curve test": curves.constancy_test("a"),
        "tvarx": nsts.fit_tvarx("y ~ a", DATA, order=(1, 1), bandwidth=0.3, **FEW),
    }


def make_values():
    """One instance of each public class that is not a result."""
    classes = [getattr(module, name) for module in (core, simulate) for name in module.__all__]
    tuples = [each(*range(len(each._fields))) for each in classes if hasattr(each, "_fields")]
    losses = [nsts.Squared(), nsts.Quantile(0.3), nsts.Huber(), nsts.Expectile(0.2), nsts.Lq(1.5)]
    errors = [kind("why") for kind in (nsts.InputError, nsts.DataWarning, nsts.AccuracyWarning)]
    return [*tuples, *losses, nsts.CustomLoss(np.square), *errors, core.Status.EXACT_FIT]


def answers(result):
    """What the result's methods return, in plain types."""
    found = {"summary": result.summary(), "dict": result.to_dict() | {"version": None}}
    if isinstance(result, nsts.TestResult):
        found["critical"] = result.critical_value(0.2)
    if isinstance(result, nsts.FitResult | nsts.FitSet):
        for method in ("robust", "projected"):
            found[method] = result.conf_int(0.2, method)
        found["predict"] = result.predict(DATA.tail(5))
    if isinstance(result, nsts.FitResult):
        # A new test gets today's default. Version 0.1.0's was this shrinkage.
        fitted = dataclasses.replace(result._fitted, shrinkage=len(result.residuals) ** 0.25)
        found["test"] = dataclasses.replace(result, _fitted=fitted).test("Intercept = 2").draws
        found["region"] = result.conf_region().radius
    if isinstance(result, nsts.Region):
        found["contains"] = [result.contains(result.center), result.contains([2.0, 1.4])]
    if isinstance(result, nsts.BreaksResult):
        found["intervals"] = result.conf_int(0.2).astype(str), result.params_conf_int(0.2)
    if isinstance(result, nsts.MeanResult):
        found["interval"] = result.conf_int(0.2)
    if isinstance(result, nsts.TimeVaryingResult):
        found["band"] = result.band(0.2)
        found["forecast"] = result.forecast(new=DATA[["a"]].tail(2).reset_index(drop=True))
        # A set of terms other than the stored one runs the bootstrap again.
        found["zero"] = result.zero_test(["Intercept", "a"]).draws
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), found)


if __name__ == "__main__":
    results = make()
    record = results, {name: answers(each) for name, each in results.items()}, make_values()
    (RELEASED / f"{nsts.__version__}.xz").write_bytes(lzma.compress(pickle.dumps(record)))
