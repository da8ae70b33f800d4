"""The report in a real browser. Needs Chromium on the path, and the ``browser`` extra."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxnsts as nsts

NAME = "<img src=x onerror=alert(1)> $y"


def test_the_report_reads_well_and_runs_nothing(tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the path")
    y = np.random.default_rng(0).normal(size=120) + np.resize([6, 0, -3, -3], 120)
    table = pd.DataFrame({NAME: y}, pd.period_range("1990", periods=120, freq="Q"))
    nsts.report(f"`{NAME}` ~ 1", table, path=tmp_path / "report.html", quantiles=[])
    with api.sync_playwright() as driver:
        browser, events = driver.chromium.launch(executable_path=chromium), []
        page = browser.new_page(viewport={"width": 375, "height": 800})
        for kind in ("request", "dialog", "console", "pageerror"):
            page.on(kind, lambda event, kind=kind: events.append(kind))
        page.goto((tmp_path / "report.html").as_uri())
        assert NAME in page.locator("h1").inner_text()
        assert page.locator(".caution code").all_inner_texts() == ["season()"]
        widths = page.locator("img").evaluate_all("all => all.map(each => each.naturalWidth)")
        assert (len(widths), min(widths) > 500) == (6, True)
        assert page.locator("html").evaluate("page => page.scrollWidth") <= 375
        details = page.locator("details").first
        assert not details.get_by_text("evidence").is_visible()
        details.locator("summary").click()
        assert details.get_by_text("evidence").is_visible()
        assert events == ["request"]
        browser.close()
