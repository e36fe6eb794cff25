"""Move a slider in a real JupyterLab, and read the built site, both on loopback."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import nbformat
import pytest

sync_api = pytest.importorskip("playwright.sync_api", reason="the extra dev has it, and the conda environment does not")
expect, sync_playwright = sync_api.expect, sync_api.sync_playwright

pytestmark = pytest.mark.browser
NOTEBOOK = Path(__file__).parents[2] / "notebooks/02_model_based.ipynb"
SITE = Path(__file__).parents[2] / "build/html"
QUIET = ["gpu", "quic", "background-networking", "component-update", "sync"]
PATIENCE = 120_000  # ms


@pytest.fixture
def lab(tmp_path):
    """The address of the notebook, on a server with its own folders and no contact with the outside."""
    (tmp_path / "notebooks").mkdir()
    shutil.copy(NOTEBOOK, tmp_path / "notebooks")
    shutil.copy(NOTEBOOK.with_name("00_start_here.ipynb"), tmp_path / "notebooks")  # marks where figures go
    settings = tmp_path / "config/lab/user-settings/@jupyterlab/notebook-extension/tracker.jupyterlab-settings"
    settings.parent.mkdir(parents=True)
    settings.write_text(json.dumps({"windowingMode": "none"}))  # keep cells that are off screen in the page
    token = secrets.token_hex()
    environment = os.environ | {f"JUPYTER_{name.upper()}_DIR": str(tmp_path / name) for name in ("config", "runtime")}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += ["--LabApp.news_url=None", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--LabApp.extension_manager=readonly"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment | {"JUPYTER_TOKEN": token}) as server:
        try:
            for _ in range(PATIENCE // 200):
                time.sleep(0.2)
                if started := [text for path in tmp_path.glob("runtime/jpserver-*.json") if (text := path.read_text())]:
                    break
            yield f"{json.loads(started[0])['url']}lab/tree/notebooks/{NOTEBOOK.name}?token={token}"
        finally:
            server.terminate()


@pytest.fixture
def site():
    assert (SITE / "index.html").exists(), "Build the site first: make html"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "This test needs Chromium on PATH; on Debian, run: apt-get install chromium"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[f"--disable-{name}" for name in QUIET])
        page = browser.new_page()
        page.set_default_timeout(PATIENCE)
        yield page


def run_all(page, address):
    page.goto(address)
    # Run All is dropped until the kernel has answered. The toolbar's indicator says idle before there is one.
    page.locator("#jp-main-statusbar").get_by_text("(ipykernel) | Idle").wait_for()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.locator(".lm-Menu [data-command='runmenu:run-all']").click()


def test_slider_redraws_the_plot_and_solutions_are_folded(lab, page):
    run_all(page, lab)
    expect(page.locator(".jp-InputPlaceholder").get_by_text("# Solution")).to_have_count(3, timeout=PATIENCE)
    expect(page.locator(".jp-MarkdownCell details:not([open])")).to_have_count(3, timeout=PATIENCE)

    plot = page.locator(".widget-interact img")
    before = plot.get_attribute("src")
    page.locator(".widget-interact .noUi-handle").press("ArrowRight")
    expect(page.locator(".widget-interact .widget-readout")).to_have_text("0.65", timeout=PATIENCE)
    expect(plot).not_to_have_attribute("src", before, timeout=PATIENCE)
    assert plot.get_attribute("src").startswith("data:image/png")
    assert not page.locator("mjx-merror").count()

    answer = page.locator(".jp-OutputArea").get_by_text("The fixed step beta = 8.5 diverges")
    expect(page.locator(".jp-OutputArea details")).to_have_count(2, timeout=PATIENCE)
    expect(answer).to_be_hidden()
    page.get_by_text("The solution's output").first.click()
    expect(answer).to_be_visible()


def test_a_results_sentences_wrap_and_a_users_text_stays_text(lab, page, tmp_path):
    text = r"$a$ \(b\) *c* `d` <i>e</i> \begin{x}\end{x} " + "and so on " * 40
    source = f"import invlq\nfound = invlq.solve(invlq.Plant(1, [1]), [3])\nfound.notes.append({text!r})\nfound"
    notebook = nbformat.read(NOTEBOOK, 4)
    notebook.cells = [nbformat.v4.new_code_cell(source)]
    nbformat.write(notebook, tmp_path / "notebooks" / NOTEBOOK.name)
    run_all(page, lab)

    output = page.locator(".jp-OutputArea-output")
    expect(output.locator("mjx-container")).to_have_count(1, timeout=PATIENCE)
    expect(output.locator("p", has_text="and so on")).to_have_text(text)
    assert output.evaluate("element => element.scrollWidth <= element.clientWidth")


def test_site_typesets_offline_unfolds_solutions_and_searches(site, page):
    outside = []
    page.route(lambda url: not url.startswith(site), lambda route: (outside.append(route.request.url), route.abort()))
    for path in sorted(SITE.glob("notebooks/*.html"), reverse=True):
        page.goto(f"{site}notebooks/{path.name}")
        page.wait_for_function("[...document.querySelectorAll('.math')].every(e => e.querySelector('mjx-container'))")
        assert not page.locator("mjx-merror").count(), path.name
        expect(page.locator("h1")).to_contain_text(path.name[:2])
    with page.expect_download() as download:
        page.get_by_text("Download this notebook").click()
    assert download.value.path().read_bytes() == NOTEBOOK.with_name("00_start_here.ipynb").read_bytes()
    expect(page.locator("mjx-container").first).to_be_visible()
    for summary, content in [
        ("Solution", "A gain between 1 and 2"),
        ("Show the solution's code", "expected: solve agrees with the formula"),
        ("The solution's output", "gain 1.5: Q = -0.75"),
    ]:
        expect(page.get_by_text(content)).to_be_hidden()
        page.get_by_text(summary, exact=True).first.click()
        expect(page.get_by_text(content)).to_be_visible()
    page.goto(f"{site}search.html?q=infer_costs")
    expect(page.locator("#search-results a", has_text="invlq.infer_costs")).to_be_visible(timeout=PATIENCE)
    assert not outside


def test_on_a_phone_a_wide_result_scrolls_by_itself(site, page):
    page.set_viewport_size({"width": 390, "height": 800})
    for path in sorted(SITE.glob("notebooks/*.html")):
        page.goto(f"{site}notebooks/{path.name}")
        page.wait_for_function("[...document.querySelectorAll('.math')].every(e => e.querySelector('mjx-container'))")
        page.evaluate("document.querySelectorAll('details').forEach(e => e.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, path.name
        folded = page.locator(".cell_output details")
        assert not folded.evaluate_all("all => all.some(e => e.scrollWidth > e.clientWidth + 1)"), path.name
