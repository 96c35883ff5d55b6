import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from drcbf_gym.evaluation import evaluate, plots
from tests.evaluation.subjects import puck_by_method, rows

SCRIPT = "<script>document.body.id='ran'</script> $\\x$"
FORMULA = "=SUM(1,2)"
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)

# Opens the report in a frame, and writes down what the browser made of it.
PROBE = """<iframe src="report.html" width="400" height="800" onload="
  const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  document.querySelector('pre').textContent = JSON.stringify({
    first: page.body.innerText.trim().split('\\n')[0],
    headings: all('h2').map(each => each.innerText),
    names: all('#env, #policy, thead th').map(each => each.textContent),
    violations: all('tbody tr:first-child td').map(each => each.innerText),
    labels: all('svg text').map(each => each.textContent),
    heights: all('svg').map(each => each.getBoundingClientRect().height),
    foreign: all('script, img, link, iframe, [src]').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  })"></iframe><pre></pre>"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    def env(method):
        return puck_by_method(method)

    def policy(observation):
        return [1.0]

    env.__name__, policy.__name__ = SCRIPT, FORMULA
    out = tmp_path_factory.mktemp("report")
    evaluate(env, policy, methods=[SCRIPT, "hocbf"], episodes=2, out=out)
    return out


def test_names_stay_text_in_the_csv_and_out_of_file_names(out):
    first = rows(out)[0]
    assert (first["env"], first["policy"], first["method"]) == (SCRIPT, f"'{FORMULA}", SCRIPT)
    assert rows(out)[1]["least_margin"].startswith("-")  # a number is left a number
    assert (out / "worst" / "method-1-1.npz").is_file()


def test_the_page_needs_no_other_file(out):
    page = (out / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert all(link.startswith("#") for link in re.findall(r'(?:href="|src="|url\()(.)', page))


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_in_a_browser(out, tmp_path):
    (out / "probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    command = [CHROMIUM, *flags.split(), offline, f"--user-data-dir={tmp_path}"]
    dom = subprocess.run(
        [*command, (out / "probe.html").as_uri()], capture_output=True, check=True, timeout=300
    ).stdout.decode()
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom)[1]))
    violations = sum(int(row["violations"]) for row in rows(out))
    assert seen["first"].endswith(
        f"no violation in 120 steps; hocbf: {violations} violations in 120 steps."
    )
    assert seen["headings"] == ["Comparison", "Margin over time", "Worst episode of each method"]
    assert seen["names"] == [FORMULA, SCRIPT, "Method", SCRIPT, "hocbf"]
    assert seen["violations"] == ["0 of 120", f"{violations} of 120"]
    assert {SCRIPT, "proposed", "applied", "violation"} <= {*seen["labels"]}
    assert len(seen["heights"]) == 3
    assert min(seen["heights"]) > 100
    assert seen["foreign"] == seen["overflow"] == 0


def test_thinning_a_long_episode_keeps_a_dip_of_one_step():
    margins = np.ones(100_000)
    margins[54_321] = -1
    times, values = plots._thinned(margins, 0.1)
    assert len(values) <= 1500
    assert values.min() == -1
    assert times[values.argmin()] == pytest.approx(5432, abs=15)
