import base64
import io
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from PIL import Image

from bipedjax.report import html, style
from bipedjax.report.verdict import percent
from bipedjax.sim.records import Ending
from bipedjax.study.certificate import certificate
from bipedjax.terrain.site import Frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(style, "DPI", 50)


def written(result, folder):
    return Page(html.write_report(result, folder).read_text(encoding="utf-8"))


def test_the_page_stands_alone_and_keeps_a_users_text_as_text(small_run, variant, tmp_path):
    name = "<b>$\\nope{$ 地図 {{7*7}}\udcff.csv"
    result = variant(range(70), terrain=name)
    extra = {"notes": ["<script>note</script>"]}
    extra["certificate"] = certificate({**result.summary, "succeeded": 70}, result.config, 0.95)
    before = dict(matplotlib.rcParams.copy().items())
    page = written(replace(result, summary=result.summary | extra), tmp_path)

    assert dict(matplotlib.rcParams.copy().items()) == before
    assert not {"b", "script", "link"} & page.tags
    assert "<b>$\\nope{$ 地図 {{7*7}}" in page.text and "<script>note</script>" in page.text
    coverage = small_run.summary["intervals"]["coverage"]
    assert f"{coverage['count']:,} / {coverage['total']:,}" in page.text
    assert percent(coverage["value"]) in page.text
    assert "at least 95.81%" in page.text  # 0.05 ** (1 / 70) = 0.958107
    assert len(page.links) >= 8
    for link in page.links:
        prefix, data = link.split(",")
        assert prefix == "data:image/png;base64"
        assert np.asarray(Image.open(io.BytesIO(base64.b64decode(data)))).std() > 5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["overview.png", "report.html"]


def test_a_run_of_refusals_claims_no_rate_and_lists_them_in_the_users_coordinates(
    variant, end, tmp_path
):
    def refuse(records):
        for trial in range(30):
            end(records, trial, 0, Ending.REFUSED)
        records["start"][0] = 1.5, 2.25

    result = variant(range(30), refuse)
    scene = replace(result.scene, frame=Frame((512000.0, 5123000.0, 0.0)), sampled=True)
    page = written(replace(result, scene=scene), tmp_path)
    assert "None of the 30 routes succeeded" in page.text and "30 had no safe route" in page.text
    assert "none to measure" in page.text and "whole interval" not in page.text
    assert "512001.50, 5123002.25" in page.text and "first 20 failures" in page.text


@pytest.mark.parametrize("traced", [True, False])
def test_one_trial_that_diverges_at_once_has_a_report(variant, end, tmp_path, traced):
    def diverge(records):
        end(records, 0, 1, Ending.DIVERGED)
        records["fell"][0, 0] = True
        for name in ("com", "tube_peak", "torque_peak", "error"):
            records[name][:] = np.nan

    result = variant(range(1), diverge)
    trace = result.traces[0] | {"state": result.traces[0]["state"] * np.nan}
    page = written(replace(result, traces={0: trace} if traced else {}), tmp_path)
    assert "The one route failed" in page.text and "gave a NaN" in page.text
    assert "nan" not in page.text.split() and "None" not in page.text.split()
