import functools
import http.server
import json
import threading

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers import planted, save_hdf5
from tests.service.fleets import PLUG, loads
from tests.service.running import Service, npy, program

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
    shown = [float(text) for text in page.locator("#coefficients .value").all_inner_texts()]
    assert shown == pytest.approx(service.stream(name)["x"], abs=1e-5)
    for chart in ("#residual-chart", "#outlier-chart"):
        assert len(page.locator(f"{chart} .series").get_attribute("points").split()) == 4
    service.send(name, npy(SYSTEM.A, SYSTEM.b[::-1] * 100))
    expect(page.locator("#status")).to_have_text("holding")
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_have_text("offline")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_have_text("live")


@pytest.mark.parametrize("width", [1200, 360])
def test_an_owner_sees_what_was_wrong_and_whether_the_sensor_is_alive(page, service, name, width):
    field = f"<img src=x onerror=alert(1)>{'long' * 20}"
    service.create(name, columns=[field], rhs="watts", intercept=True, time="at")
    readings = [
        {"at": 1_772_366_400 + 10 * i, field: i % 7, "watts": 5 + 230 * (i % 7) + i % 3 - 1}
        for i in range(60)
    ]
    for i, watts in {40: 1e9, 45: "unavailable", 46: None, 47: None, 59: 300}.items():
        readings[i]["watts"] = watts
    service.send(name, json.dumps(readings)).raise_for_status()
    page.set_viewport_size({"width": width, "height": 700})
    page.clock.install()
    page.goto(f"{service.url}/#{name}")
    expect(page.locator("#outlier-rows")).to_have_text("2")
    expect(page.locator("#missing-rows")).to_have_text("3")
    expect(page.locator("#verdict")).to_have_text("outlier")
    expect(page.locator("#expected")).to_contain_text("expected 69")
    expect(page.locator("#coefficients .name")).to_have_text(["intercept", field])
    expect(page.locator("#coefficients .error").last).to_contain_text("± 0.0")
    expect(page.locator("#outliers td:nth-child(2)")).to_have_text(["300", "1e+9"])
    chart = page.locator("#readings-chart")
    marks = ".clean", "circle.outlier", "polygon.outlier", ".missing", ".band", ".predicted"
    assert [chart.locator(mark).count() for mark in marks] == [55, 1, 1, 3, 1, 1]
    assert "NaN" not in chart.inner_html() and "row" not in chart.text_content()
    chart.locator("circle.outlier").hover(force=True)
    expect(page.locator("#pointed")).to_contain_text("300 (outlier), expected 69")
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    expect(page.locator("#age")).to_contain_text(" s ago")
    expect(page.locator("#silence")).to_be_hidden()
    page.clock.fast_forward("05:00")
    expect(page.locator("#age")).to_have_text("5 min ago")
    expect(page.locator("#silence")).to_have_text("silent")


def house(devices, rows):
    """Line protocol from plugs, of which one's ammeter sticks and another's meter goes wild."""
    lines = []
    for number in range(devices):
        name = "<i>garage</i>" if number == 41 else f"plug{number}"
        for at, (amps, watts) in enumerate(loads(rows, seed=number)):
            amps = 2.5 if number == 17 and at >= 150 else amps
            watts = at**3 % 4001 if number == 41 and at >= 150 else watts
            lines.append(f"m,id={name} current={amps},power={watts} {1_772_366_400 + 10 * at}")
    return "\n".join(lines)


def test_a_fleet_shows_its_troubled_devices_first(page, tmp_path):
    def counts():
        return page.locator("#counts b")

    titles = page.locator("#streams strong")
    with Service(tmp_path) as service:
        service.create("house", **PLUG, by="id")
        service.send("house", house(50, 200)).raise_for_status()
        page.set_viewport_size({"width": 1280, "height": 720})
        page.clock.install()
        page.goto(service.url)
        expect(counts()).to_have_text(["0", "0", "2", "0", "48"])
        expect(page).to_have_title("(2) streamsolve")
        assert titles.all_inner_texts()[:5] == [
            "<i>garage</i>",
            "plug17",
            "house",
            "plug0",
            "plug1",
        ]
        expect(titles.nth(1)).to_be_in_viewport()
        page.get_by_role("button", name="plug17").click()
        expect(page.locator("#message")).to_contain_text("current has been 2.5 for the last 50")
        expect(page.locator("#outliers td:nth-child(4)").first).to_have_text("current")
        page.fill("#filter", "PLUG4")
        expect(titles).to_have_count(10)
        page.fill("#filter", "")
        page.locator("#counts .holding").click()
        expect(titles).to_have_text(["<i>garage</i>", "plug17"])
        page.locator("#counts .holding").click()
        titles.get_by_text("house").click()
        expect(page.locator("#message")).to_have_text("Devices: 2 holding, 48 tracking.")
        expect(page.locator("#readings-chart")).to_be_hidden()
        assert page.locator("i").count() == 0

        page.clock.fast_forward("05:00")
        expect(counts()).to_have_text(["50", "0", "0", "0", "0"])
        many = "".join(f"m,id=new{number} current=1,power=230\n" for number in range(960))
        assert "limit of 1,000 streams" in service.send("house", many).json()["warning"]
        expect(counts()).to_have_text(["50", "0", "0", "949", "0"])
        expect(page.locator("#unlisted")).to_contain_text("900 more")
        page.fill("#filter", "new948")
        expect(titles).to_have_text(["new948"])


def test_a_finished_job_shows_its_coefficients_and_predicts(page, service):
    rows = "".join(f"{i},{3 + 2 * i + 0.01 * (i % 3 - 1)}\n" for i in range(300))
    (service.data / "oven.csv").write_text(f"<b>fuel,heat\n{rows}")
    job = service.submit("oven.csv", rhs="heat", intercept=True)
    page.goto(service.url)
    shown = page.locator("#jobs li", has_text="oven.csv").locator(".coefficient")
    expect(shown.locator(".name")).to_have_text(["intercept", "<b>fuel"], timeout=120_000)
    values = [float(text) for text in shown.locator(".value").all_inner_texts()]
    assert values == pytest.approx([3, 2], abs=0.01) and "±" in shown.last.inner_text()
    answer = service.http.post(f"/v1/jobs/{job}/predict", json=[{"<b>fuel": 10}]).json()
    assert answer["b"] == pytest.approx([23], abs=0.01)


def test_a_job_is_shown_as_text_and_can_be_cancelled(page, service):
    source = "<img src=x onerror=alert(1)>.h5"
    save_hdf5(service.data / source, SYSTEM.A, SYSTEM.b)
    job = service.submit(source, method="quantile-rk", tol=0, max_time="2m")
    page.goto(service.url)
    row = page.locator("#jobs li", has_text=source)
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
