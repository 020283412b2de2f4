"""The charts as SVG, and the pages in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import lagfit
from benchmarks import groups
from lagfit.report import svg
from lagfit.report.chart import Axis, Chart, Mark, Panel
from lagfit.report.grid import Tile, render_grid

TIME = np.linspace(0, 10, 60)
RATE = {"k": "lognormal(-1, 1)", "A": "lognormal(0, 2)"}
LAPTOP, PHONE = (1280, 720), (360, 740)
# What a reader meets in each frame: as it opens, and then with everything unfolded.
MEASURE = """
const box = element => element.getBoundingClientRect();
const framed = () => [...document.querySelectorAll("iframe")];
onload = () => { out.textContent = JSON.stringify(framed().map(f => {
  const page = f.contentDocument, all = query => [...page.querySelectorAll(query)];
  const tops = ["figure, .tile", "table", "#verdict"].flatMap(q => all(q).slice(0, 1));
  const found = {tops: tops.map(e => box(e).top), words: page.body.innerText,
                 end: box(tops.at(-1)).bottom};
  all("details").forEach(e => { e.open = true; });
  found.width = page.documentElement.scrollWidth;
  found.letters = Math.min(99, ...all("figure text").map(e => e.getScreenCTM())
    .map(m => 12 * Math.hypot(m.a, m.b)));
  found.clashes = all("figure > svg").flatMap(plot => {
    const texts = [...plot.querySelectorAll("text")], edge = box(plot);
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
      && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
    return texts.filter((e, i) => box(e).left < edge.left - 2 || box(e).right > edge.right + 2
      || texts.slice(i + 1).some(other => meet(box(e), box(other))))
      .map(e => plot.ariaLabel + ": " + e.textContent);
  });
  return found;
})); };
"""


def noise(seed):
    return 0.02 * np.random.default_rng(seed).normal(size=len(TIME))


@pytest.fixture(scope="module")
def overlaid():
    model = lagfit.Model(
        parameters=RATE,
        constants={"dose": {"column": "dose"}},
        outputs={"y": "A * dose * exp(-k * t)"},
    )
    table = pd.concat(
        pd.DataFrame({"time": TIME, "y": dose * np.exp(-0.4 * TIME) + noise(dose), "dose": dose})
        for dose in (1, 2, 4, 8, 16)
    )
    return lagfit.fit(model, table, experiment="dose", method="quick")


@pytest.fixture(scope="module")
def pages(logistic_result, overlaid):
    sizes = {"biomass": 1, "glucose": 2e-5, "ethanol": 3e6, "oxygen": -40}
    outputs = {name: f"{size} * A * exp(-k * t)" for name, size in sizes.items()}
    columns = {k: x * (np.exp(-0.4 * TIME) + noise(i)) for i, (k, x) in enumerate(sizes.items())}
    table = pd.DataFrame({"time": TIME, **columns})
    four = lagfit.fit(lagfit.Model(parameters=RATE, outputs=outputs), table, method="quick")
    wells = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]
    tiles = [Tile.of(x, x, overlaid.summary, overlaid.arrays["iid"]) for x in wells]
    grouped = lagfit.fit(
        "logistic",
        groups.wells(3, "equal spreads", 1),
        experiment="well",
        group="treatment",
        method="quick",
    )
    results = {
        "groups": grouped,
        "one curve": logistic_result,
        "experiments": overlaid,
        "four outputs": four,
    }
    return {k: x.to_html() for k, x in results.items()} | {"plate": render_grid("plate", tiles)}


def test_the_pages_can_be_read_on_a_laptop_and_on_a_phone(pages, tmp_path):
    names = [os.environ.get("LAGFIT_BROWSER", ""), "chromium", "chromium-browser", "google-chrome"]
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        reason = "there is no browser: install Chromium, or set LAGFIT_BROWSER"
        (pytest.fail if os.environ.get("LAGFIT_REQUIRE_BROWSER") else pytest.skip)(reason)
    shown = [(name, *size) for name in pages for size in (LAPTOP, PHONE)]
    frames = "".join(
        f'<iframe width="{w}" height="{h}" srcdoc="{html.escape(pages[name])}"></iframe>'
        for name, w, h in shown
    )
    whole = f'<meta charset="utf-8"><pre id="out"></pre><script>{MEASURE}</script>{frames}'
    (tmp_path / "frames.html").write_text(whole, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --hide-scrollbars"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "frames.html").as_uri())
    dumped = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    measured = json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dumped)[1]))
    for (name, width, height), seen in zip(shown, measured, strict=True):
        assert (seen["width"], seen["clashes"]) == (width, []), name
        assert seen["letters"] >= 8.5, (name, width)
        assert seen["tops"] == sorted(seen["tops"]) and len(seen["tops"]) == 2 + (name != "plate")
        assert not {"AIC", "R-hat", "Ljung-Box", "Cram\u00e9r-Rao"} & set(seen["words"].split())
        if (width, height) == LAPTOP and name not in ("plate", "groups"):
            assert seen["end"] <= height, name


def test_experiments_share_a_panel_and_their_residuals_are_labelled(overlaid):
    figures, fitted = overlaid.figures(), overlaid.fitted()
    assert len(figures["fit"].axes) == len(figures["residuals"].axes) == 1
    data, left = (
        {x.get_label(): x for x in figures[name].axes[0].lines} for name in ("fit", "residuals")
    )
    for dose, rows in fitted.groupby("experiment"):
        label = f"dose {dose}"
        np.testing.assert_array_equal(data[label].get_ydata(), rows["observed"])
        np.testing.assert_array_equal(left[label].get_ydata(), rows["residual"])
        assert left[label].get_color() == data[label].get_color()
        assert label in [text.get_text() for text in figures["residuals"].legends[0].texts]
    assert len({line.get_color() for k, line in left.items() if "dose" in k}) == 5


@pytest.mark.parametrize("seed", range(40))
def test_points_can_be_read_back_from_the_ticks(seed):
    rng, log = np.random.default_rng(seed), seed % 2 == 1
    x = 10 ** rng.uniform(-12, 12) * (np.arange(9) + rng.choice([-4, 0, 1e4]))
    if log:
        x = 10 ** rng.uniform(-12, 12) * np.geomspace(1, 10 ** rng.uniform(0.1, 12), 9)
    chart = Chart([Panel([Mark("o", x, np.arange(9))], Axis("<x>", log=log), Axis(ticks=False))])
    group = ElementTree.fromstring(svg.figure(chart, '"')).find("svg/g")
    *ticks, label = (text.text for text in group.iter("text"))
    places = np.array(re.findall(r"M([\d.]+) \d+v4", group.find("path").get("d")), float)
    scale = np.log if log else np.array
    line = np.polyfit(scale(np.array(ticks, float)), places, 1)
    drawn = np.array(re.findall(r"M(\d+)", group.find("svg/path").get("d")), float) / svg.FINE
    np.testing.assert_allclose(drawn, np.polyval(line, scale(x)), atol=1)
    assert label == "<x>"
    assert len(set(ticks)) == len(ticks) > 1


def test_a_long_line_is_thinned_but_keeps_its_spikes():
    y = np.random.default_rng(0).uniform(-1, 1, 100_000)
    y[[1234, 77_777]] = 10, -10
    chart = Chart([Panel([Mark("line", np.arange(len(y)), y)], Axis(), Axis(limits=(-10, 10)))])
    plot = ElementTree.fromstring(svg.figure(chart, "")).find("svg/g/svg")
    heights = np.array(plot.find("path").get("d")[1:].split(), int)[1::2]
    assert len(heights) < 2000
    assert (heights.min(), heights.max()) == (0, svg.FINE * int(plot.get("height")))
