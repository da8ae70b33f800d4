"""Small public-domain data sets, exported from statsmodels' collection."""

from importlib import resources

import pandas as pd

__all__ = ["macro", "nile"]


def nile() -> pd.DataFrame:
    """Yearly flow of the Nile at Aswan, 1871-1970, in 10^8 cubic metres.

    Columns ``year`` and ``flow``, indexed by year. From Cobb (1978), *Biometrika* 65, 243-251;
    public domain.

    Examples
    --------
    >>> nile().shape
    (100, 2)
    """
    frame = _read("nile")
    return frame.set_axis(frame["year"].to_numpy())


def macro() -> pd.DataFrame:
    """US quarterly macroeconomic data, 1959Q1-2009Q3, indexed by quarter.

    Columns: ``realgdp``, ``realcons``, ``realinv``, ``realgovt`` and ``realdpi`` (real output,
    consumption, investment, federal spending and disposable income, in billions of 2005 dollars),
    ``cpi``, ``m1``, ``tbilrate`` (three-month bill), ``unemp``, ``pop``, ``infl`` and ``realint``.
    Compiled by Skipper Seabold from FRED (Federal Reserve Bank of St. Louis) and the US Bureau
    of Labor Statistics; public domain.

    Examples
    --------
    >>> str(macro().index[-1])
    '2009Q3'
    """
    frame = _read("macro")
    return frame.set_axis(pd.PeriodIndex(frame.pop("quarter"), freq="Q"))


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
