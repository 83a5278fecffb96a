import functools
import http.server
import threading

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers import planted, save_hdf5
from tests.service.running import npy, program

pytestmark = pytest.mark.process

SYSTEM = planted(2000, 3, noise=0.01)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda it: "Security Policy" in it.text and faults.append(it.text))
        page.on("request", lambda it: "://127.0.0.1:" in it.url or faults.append(it.url))
        yield page
        assert faults == []


def test_a_stream_is_shown_live(page, service, name):
    service.create("another", n=1)
    service.create(name, n=3)
    page.goto(service.url)
    page.get_by_role("button", name=name).click()
    expect(page.locator("#name")).to_have_text(name)
    expect(page.locator("#status")).to_have_text("waiting")
    for start in range(0, 2000, 500):
        service.send(name, npy(SYSTEM.A[start : start + 500], SYSTEM.b[start : start + 500]))
    expect(page.locator("#rows")).to_have_text("2,000")
    shown = [float(text) for text in page.locator(".coefficient .value").all_inner_texts()]
    assert shown == pytest.approx(service.stream(name)["x"], rel=1e-5)
    for chart in ("#residual-chart", "#outlier-chart"):
        assert len(page.locator(f"{chart} .series").get_attribute("points").split()) == 4
    service.send(name, npy(SYSTEM.A, SYSTEM.b[::-1] * 100))
    expect(page.locator("#status")).to_have_text("holding")
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_have_text("offline")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_have_text("live")


def test_a_job_is_shown_as_text_and_can_be_cancelled(page, service):
    source = "<img src=x onerror=alert(1)>.h5"
    save_hdf5(service.data / source, SYSTEM.A, SYSTEM.b)
    job = service.submit(source, method="quantile-rk", tol=0, max_time="2m")
    page.goto(service.url)
    row = page.locator("#jobs tr", has_text=source)
    expect(row).to_contain_text("running")
    assert page.locator("img").count() == 0
    row.get_by_role("button", name="Cancel").click()
    expect(row).to_contain_text("cancelled")
    assert service.job(job)["state"] == "cancelled"


def test_the_page_asks_for_the_token(page, guarded):
    guarded.create("private", n=2)
    page.goto(guarded.url)
    for token in ("wrong é", guarded.token):
        expect(page.locator("#token")).to_be_visible()
        assert "private" not in page.content()
        page.fill("#token", token)
        page.press("#token", "Enter")
        if token != guarded.token:
            expect(page.locator("#login-error")).to_contain_text("refused")
    expect(page.locator("#name")).to_have_text("private")
    assert guarded.token not in page.url


def test_a_page_of_another_origin_cannot_send_rows(page, service, name, tmp_path):
    service.create(name, n=1)
    (tmp_path / "index.html").write_text(
        f'<form method="post" enctype="text/plain" action="{service.url}/v1/streams/{name}/rows">'
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        page.evaluate(
            "fetch(document.forms[0].action, {method: 'POST', mode: 'no-cors', body: '1,2'})"
            ".catch(() => {})"
        )
        with page.expect_response("**/rows") as answer:
            page.evaluate("document.forms[0].submit()")
        other.shutdown()
    assert (answer.value.status, service.stream(name)["rows"]) == (403, 0)
