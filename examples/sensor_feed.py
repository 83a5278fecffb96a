"""A simulated boiler that sends its readings to the service, and loses none on a restart.

    streamsolve serve --state state &
    python examples/sensor_feed.py

Watch it at http://127.0.0.1:8000. A tenth of the readings glitch; the sensor fails for a while,
and later the plant itself changes.
"""

import argparse
import json
import os
import time
import urllib.error
import urllib.request

import numpy as np

BATCH_ROWS = 100
BATCHES = 120
FAULT = range(35, 50)
CHANGE = 80
COLUMNS = ["fuel", "inlet", "pressure"]
# Steam flow, from a constant, the fuel (kg/h), the inlet (°C) and the pressure (Pa).
BEFORE = np.array([12.0, 0.8, 0.15, -2e-5])
AFTER = np.array([9.0, 0.65, 0.15, -2e-5])


def readings(batch):
    rng = np.random.default_rng(batch)
    A = rng.normal([1, 60, 80, 4e5], [0, 10, 5, 5e4], (BATCH_ROWS, 4))
    b = A @ (BEFORE if batch < CHANGE else AFTER) + rng.normal(0, 0.05, BATCH_ROWS)
    wrong = rng.random(BATCH_ROWS) < (1 if batch in FAULT else 0.1)
    table = np.c_[A[:, 1:], np.where(wrong, rng.uniform(-200, 200, BATCH_ROWS), b)]
    return [dict(zip([*COLUMNS, "steam"], row, strict=True)) for row in table.tolist()]


def call(method, url, body=None):
    """Tries for a minute while the service is down or its disk is full."""
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get("STREAMSOLVE_TOKEN"):
        headers["Authorization"] = f"Bearer {token}"
    request = urllib.request.Request(
        url, body and json.dumps(body).encode(), headers, method=method
    )
    for _ in range(60):
        try:
            with urllib.request.urlopen(request, timeout=30) as answer:
                return json.load(answer)
        except OSError as error:
            if isinstance(error, urllib.error.HTTPError) and error.code < 500:
                raise SystemExit(json.load(error)["detail"]) from None
            print(f"{error}; trying again")
            time.sleep(1)
    raise SystemExit(f"No answer from {url}. Is streamsolve serve running?")


def main():
    parser = argparse.ArgumentParser(description="Feed a simulated boiler to the service.")
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--stream", default="boiler")
    parser.add_argument("--pause", type=float, default=0.25, help="seconds between batches")
    options = parser.parse_args()
    url = f"{options.url}/v1/streams/{options.stream}"

    # The stream says how many rows it holds, so this program too may be stopped and run again.
    settings = {"columns": COLUMNS, "rhs": "steam", "intercept": True, "half_life": 5000}
    stream, said = call("PUT", url, settings), None
    for batch in range(stream["rows"] // BATCH_ROWS, BATCHES):
        receipt = call("POST", f"{url}/rows?offset={batch * BATCH_ROWS}", readings(batch))
        stream = call("GET", url)
        if (news := (stream["status"], stream["changes"])) != said:
            said, bad = news, len(receipt["outliers"])
            print(f"row {receipt['rows']:>6,}: {bad:3} bad of {BATCH_ROWS}. {stream['message']}")
        time.sleep(options.pause)
    print("estimate", *(f"{value:.3g}" for value in stream["x"]))
    print("truth   ", *(f"{value:.3g}" for value in AFTER))


if __name__ == "__main__":
    main()
