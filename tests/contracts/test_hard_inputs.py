"""Every awkward input against every public procedure."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxnsts as nsts
from jaxnsts import InputError

N = 120
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.integers(0, 20, N) * 1.0})
DATA["y"] = np.round(40 * RNG.normal(size=N) + 6 * DATA["x"] + 25 * (np.arange(N) >= 70))


@dataclass
class Procedure:
    """``numbers`` picks what must not depend on units; ``tuning`` names a length argument."""

    call: Callable
    numbers: Callable
    tuning: str | None = "window"
    regression: bool = True
    has_loss: bool = False
    has_constraints: bool = False

    wide_enough: bool = True

    def __call__(self, data, model=None, **options):
        model = ("y ~ x" if self.regression else "y") if model is None else model
        return self.call(model, data, replicates=99, **options)


def _test(result):
    return [result.pvalue, getattr(result, "window", 0) or 0, getattr(result, "break_index", 0)]


def _relative(estimate, lower, upper):
    return np.ravel((estimate - lower) / (upper - lower))


def _curves(result):
    return [result.constancy_test(result.params.columns[-1]).pvalue, result.bandwidth]


def _screen(model, data, **options):
    """One series through ``screen``, with its row's reason raised as the others would."""
    table = nsts.screen(
        model if data is None else data, columns=None if data is None else [model], **options
    )
    if table["error"].iloc[0]:
        raise InputError(table["error"].iloc[0])
    return table.iloc[0]


def _with(function, **fixed):
    return lambda *args, **options: function(*args, **fixed | options)


def _contrast(model, data, **options):
    first = nsts.mean_interval(model, data, **options)
    return nsts.mean_contrast(model, data, breaks=[first.labels[59]], weights=[-1, 1], **options)


def _known_date(model, data, **options):
    labels = nsts.fit(model, data, **options).labels
    return nsts.stability_test(model, data, at=labels[-45], **options)


def _kinks(model, data, **options):
    """In a column of row numbers, since ``trend()`` is meant to change with the labels."""
    if not isinstance(model, str):
        return nsts.find_breaks(model, np.column_stack([data, np.arange(N)]), kinks=2, **options)
    if isinstance(data, pl.DataFrame):
        data = data.with_row_index("t")
    else:
        data = data.assign(t=data.index if data.index.dtype.kind == "i" else range(len(data)))
    return nsts.find_breaks(f"{model} + t", data, kinks="t", **options)


PROCEDURES = {
    "gradient": Procedure(nsts.stability_test, _test, has_loss=True, has_constraints=True),
    "coefficient": Procedure(_with(nsts.stability_test, method="coefficient"), _test),
    "fit": Procedure(
        nsts.fit,
        lambda r: [r.window, r.params.iloc[-1] / r.std_errors.iloc[-1]],
        has_loss=True,
        has_constraints=True,
    ),
    "find_breaks": Procedure(
        nsts.find_breaks, lambda r: [*r.tests, *r.break_indices], has_loss=True
    ),
    "known_date": Procedure(_known_date, _test, has_loss=True, has_constraints=True),
    "partial": Procedure(_with(nsts.find_breaks, terms=0), lambda r: [*r.tests, *r.break_indices]),
    "kinks": Procedure(_kinks, lambda r: [*r.tests, *r.break_indices]),
    "smooth_change": Procedure(nsts.smooth_change_test, _test, "ar_order", wide_enough=False),
    "time_varying": Procedure(nsts.fit_time_varying, _curves, None, wide_enough=False),
    "tvarx": Procedure(_with(nsts.fit_tvarx, order=(0, 1)), _curves, None, wide_enough=False),
    "report": Procedure(
        _with(nsts.report, quantiles=[0.5]), lambda r: _test(r.results["stability"]), None
    ),
    "arch": Procedure(
        _with(nsts.fit_arch, center=True), lambda r: _test(r.effects), regression=False
    ),
    "screen": Procedure(_screen, _test, regression=False, has_loss=True),
    "mean_interval": Procedure(
        nsts.mean_interval, lambda r: _relative(r.estimate, r.lower, r.upper), "block", False
    ),
    "mean_contrast": Procedure(
        _contrast, lambda r: _relative(r.estimate, r.lower, r.upper), "block", False
    ),
    "mean_change": Procedure(nsts.mean_change_test, _test, "block", False),
    "variance_change": Procedure(nsts.variance_change_test, _test, "block", False),
    "autocovariance": Procedure(nsts.autocovariance_change_test, _test, regression=False),
}
CASES = {}


def case(applies=lambda procedure: True):
    def register(check):
        CASES[check.__name__] = (applies, check)
        return check

    return register


def regressions(procedure):
    return procedure.regression


def same(procedure, result, expected=None):
    expected = procedure(DATA) if expected is None else expected
    found, wanted = (np.array(procedure.numbers(r), float) for r in (result, expected))
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-12)


def refuses(message, procedure, *args, **options):
    with pytest.raises(InputError, match=message):
        procedure(*args, **options)


@case()
def units_and_offsets(procedure):
    for factor, offset in ((1e-8, 0), (1e8, 0), (1, 1e8)):
        same(
            procedure,
            procedure(DATA.assign(y=DATA.y * factor + offset, x=DATA.x / factor + offset)),
        )


@case(regressions)
def timestamp_as_regressor(procedure):
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.x, "h")
    same(procedure, procedure(DATA.assign(x=stamps)))
    same(procedure, procedure(DATA.assign(x=1.6e18 + DATA.x * 3.6e12)))


@case(regressions)
def collinear_columns(procedure):
    days = {f"d{day}": np.arange(N) % 7 == day for day in range(7)}
    refuses("d0.*d6.*collinear", procedure, DATA.assign(**days), f"y ~ {' + '.join(days)}")
    refuses("x.*twin.*collinear", procedure, DATA.assign(twin=DATA.x), "y ~ x + twin")


@case(regressions)
def late_dummy(procedure):
    data = DATA.assign(x=(np.arange(N) >= 90) & (np.arange(N) % 3 > 0))
    try:
        result = procedure(data)
    except InputError as error:
        # A local fit has nothing to estimate the dummy from over most of the sample.
        assert not procedure.wide_enough
        assert "'x'" in str(error) or "collinear" in str(error)
        return
    assert np.isfinite(np.array(procedure.numbers(result), float)).all()
    if hasattr(result, "searched"):
        assert f"{result.searched[0]} to {result.searched[1]}" in result.summary()


@case()
def constant_response(procedure):
    refuses("constant", procedure, DATA.assign(y=0.1))


@case(regressions)
def exact_fit(procedure):
    refuses("exactly linear", procedure, DATA.assign(y=0.1 + DATA.x / 3))


@case(lambda procedure: procedure.tuning == "block")
def constant_block(procedure):
    refuses("constant", procedure, DATA.assign(y=DATA.y.mask(DATA.index < 30, 1.0)), block=10)


@case(lambda procedure: procedure.has_loss)
def tied_counts(procedure):
    counts = DATA.assign(y=np.random.default_rng(1).poisson(1.2, N))
    result = procedure(counts, loss=nsts.Quantile(0.5))
    assert np.isfinite(np.array(procedure.numbers(result), float)).all()
    same(procedure, procedure(counts.assign(y=counts.y * 1e8), loss=nsts.Quantile(0.5)), result)


@case(lambda procedure: procedure.has_loss)
def quantile_out_of_range(procedure):
    for tau in (0, 1, 50):
        refuses("tau.*between 0 and 1", lambda t: procedure(DATA, loss=nsts.Quantile(t)), tau)
        refuses("tau", lambda t: procedure(DATA, loss=nsts.Quantile(jnp.asarray(t))), tau)


@case(lambda procedure: procedure.has_loss)
def tiny_huber_threshold(procedure):
    result = procedure(DATA, loss=nsts.Huber(1e-6))
    assert np.isfinite(np.array(procedure.numbers(result), float)).all()


@case(lambda procedure: procedure.tuning)
def window_too_long(procedure):
    refuses(rf"{procedure.tuning} .*from \d+ to \d+", procedure, DATA, **{procedure.tuning: 500})


@case()
def too_few_rows(procedure):
    refuses("rows", procedure, DATA.iloc[:8])


@case(regressions)
def lag_too_long_or_too_many_columns(procedure):
    refuses("lag.*from 0 to", procedure, DATA, "y ~ lag(x, 500)")
    wide = pd.DataFrame(RNG.normal(size=(15, 20))).add_prefix("v").assign(y=DATA.y[:15])
    refuses("rows", procedure, wide, "y ~ .")


@case()
def missing_values(procedure):
    for bad in (np.nan, np.inf):
        data = DATA.assign(y=DATA.y.mask(DATA.index.isin([17, 40]), bad))
        refuses("'y'.*row 17", procedure, data)
    result = procedure(data, missing="drop")
    same(procedure, result, procedure(DATA.drop(index=[17, 40])))
    assert (N - result["nobs"] if isinstance(result, pd.Series) else result.n_dropped) == 2


@case(regressions)
def log_of_zero(procedure):
    refuses(rf"log\(x\).*row {np.argmax(DATA.x == 0)}", procedure, DATA, "y ~ log(x)")


@case(regressions)
def rows_lost_to_lags(procedure):
    result = procedure(DATA, "y ~ lag(x, 2)")
    assert (result.n_dropped, result.labels[0]) == (0, 2)
    same(procedure, result, procedure(DATA.assign(x=DATA.x.shift(2)).iloc[2:]))


@case()
def own_labels(procedure):
    plain = procedure(DATA)
    gaps = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(N) ** 2, "D")
    for labels in (gaps, pd.period_range("1990Q1", periods=N, freq="Q"), np.arange(1900, 1900 + N)):
        result = procedure(DATA.set_axis(labels))
        same(procedure, result, plain)
        if hasattr(result, "break_label"):
            assert result.break_label == labels[result.break_index - 1]
        if hasattr(result, "labels"):
            assert result.labels[-1] == labels[-1]
            assert str(labels[-1])[:10] in str(result.to_dict())


@case()
def newest_first_and_repeats(procedure):
    dated = DATA.assign(when=pd.date_range("2020", periods=N))
    model = "y ~ lag(x)" if procedure.regression else None
    with pytest.warns(nsts.DataWarning, match="time order"):
        result = procedure(dated.iloc[::-1], model, time="when")
    same(procedure, result, procedure(DATA, model))
    refuses("repeats.*2020-01-03", procedure, dated.iloc[[0, 1, 2, *range(2, N)]], time="when")


@case(lambda procedure: procedure.has_constraints)
def constraints(procedure):
    refuses("contradict", procedure, DATA, constraints="x >= 1, x <= 0")
    refuses("'xx'", procedure, DATA, constraints="xx >= 0")
    single = procedure(DATA, constraints="x >= 6.5")
    same(procedure, procedure(DATA, constraints="x >= 6.5, 2*x >= 1"), single)


@case()
def column_types(procedure):
    for kind in ("int64", "Int64", "Float64", "float32", object):
        same(procedure, procedure(DATA.astype(kind)))
    same(procedure, procedure(pl.from_pandas(DATA)))
    if procedure.regression:
        flags = DATA.x > 9
        expected = procedure(DATA.assign(x=flags * 1.0))
        for column in (flags, flags.astype("boolean"), flags.astype("category")):
            same(procedure, procedure(DATA.assign(x=column)), expected)


@case()
def arrays(procedure):
    intercept = [] if procedure is PROCEDURES["tvarx"] else [np.ones(N)]
    x = np.column_stack([*intercept, DATA.x])
    for convert in (np.ndarray.tolist, jnp.asarray, lambda values: values.reshape(N, -1)):
        regressors = convert(x) if procedure.regression else None
        same(procedure, procedure(regressors, convert(DATA.y.to_numpy())))


@case()
def callers_settings(procedure):
    assert not jax.config.jax_enable_x64
    plain = procedure(DATA)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True), jax.default_prng_impl("rbg"):
        same(procedure, procedure(DATA), plain)
        assert jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("name", "check"),
    [
        pytest.param(name, check, id=f"{name}-{label}")
        for name, procedure in PROCEDURES.items()
        for label, (applies, check) in CASES.items()
        if applies(procedure)
    ],
)
@pytest.mark.slow
def test_hard_input(name, check):
    check(PROCEDURES[name])


@pytest.mark.slow
def test_worker_process_gives_the_same_result():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(nsts.stability_test, "y ~ x", DATA).result(timeout=120)
    np.testing.assert_array_equal(result.draws, nsts.stability_test("y ~ x", DATA).draws)


def test_every_public_procedure_is_covered():
    source = Path(__file__).read_text(encoding="utf-8")
    public = [name for name in nsts.__all__ if name.islower() and callable(getattr(nsts, name))]
    # use_cache takes no data, and the others have tests of the same inputs in their own files.
    elsewhere = {"load_monitor", "monitor", "read", "use_cache"}
    assert {name for name in public if f"nsts.{name}" not in source} == elsewhere
