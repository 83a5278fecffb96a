"""A messy table, from file to prediction on the command line.

    python examples/messy_table.py

It writes `pumps.csv` as a German spreadsheet would export it, with a title, a text column, a
sensor's code for failure and typing errors, and then runs two commands. The pumps draw
`power = 20 + 1.5 * flow - 0.4 * temperature`, with 12 more at the site north and 5 less at west.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

SITES = {"east": 0, "north": 12, "west": -5}
PLAN = "temperature,site,flow\n30,east,40\n17.5,north,60\n5,west,41.6667\n20,south,50\n"
COMMANDS = [
    "solve pumps.csv --rhs power --categories site --missing -200 --intercept --out fit.json",
    "predict fit.json plan.csv --out forecast.csv",
]


def messy_table(rows: int) -> str:
    rng = np.random.default_rng(0)
    lines = ["Pumping stations, weekly export", "", "day;site;flow;temperature;power"]
    for row in range(rows):
        site, flow, temperature = rng.choice(list(SITES)), rng.uniform(20, 80), rng.uniform(0, 35)
        power = 20 + 1.5 * flow - 0.4 * temperature + SITES[site] + rng.normal(scale=0.3)
        if rng.random() < 0.08:
            power *= 10  # The decimal mark slipped.
        if rng.random() < 0.1:
            temperature = -200
        numbers = [f"{value:.2f}".replace(".", ",") for value in (flow, temperature, power)]
        if rng.random() < 0.02:
            numbers[0] = "#N/A"
        lines.append(";".join([str(np.datetime64("2024-01-01") + row // 3), site, *numbers]))
    return "\r\n".join(lines)


def main() -> None:
    Path("pumps.csv").write_text(messy_table(900), newline="")
    Path("plan.csv").write_text(PLAN)
    for command in COMMANDS:
        print(f"\n$ streamsolve {command}", flush=True)
        subprocess.run([sys.executable, "-m", "streamsolve", *shlex.split(command)], check=True)
    print("\n$ paste plan.csv forecast.csv")
    for row, power in zip(PLAN.split(), Path("forecast.csv").read_text().split(), strict=True):
        print(f"{row:24}{power}")


if __name__ == "__main__":
    main()
