"""Fill the tables of docs/results.md from the studies' CSV files: `python -m scripts.results`.

A table that follows the line `<!-- rows: NAME -->` keeps its header, and gets the rows of the
function NAME below.
"""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
COMMAND = "python -m scripts.results"
SMOOTH = "T1", "T2", "T3", "T4", "T5"
GROUNDS = {name: name for name in SMOOTH}
GROUNDS |= {name: f"`{name}`" for name in ("stairs", "blocks", "stones", "rocks")}
GROUNDS |= {f"scanned stairs, {way}": f"Scanned stairs, {way}" for way in ("up", "down")}
SITES = {
    "drain": ("`drain`", "A 13 cm drain that gave no returns"),
    "trench": ("`trench`", "A trench that a sparse survey barely meets"),
    "seam": ("`seam`", "Two scans that meet at different heights"),
    "shadows": ("`shadows`", "Stairs scanned from the top"),
    "noisy_stairs": ("`noisy_stairs`", "1 cm of noise"),
    "long_strip": ("`long_strip`", "A 40 m site"),
    "rocks": ("`rocks`", "260 rocks, and 700 points"),
    "rocks, refined": ("", "The same after `--refine 3000`"),
    "N17E073": ("`N17E073`", "An escarpment, and 700 points"),
}
HAZARDS = {
    "slip": "5 to 30% of the friction, for 0.8 m",
    "trip": "a block between two footholds",
    "edge": "a stone or a drop under half the sole",
    "hole": "0.2 to 0.5 m deep",
    "collision": "a post beside the path",
    "saturation": "25 to 50% of the torque, for 0.8 m",
    "lost_position": "a jump of 0.5 to 1 m",
    "push": "200 to 700 N",
}
Row = dict[str, str]
Rows = Iterator[list[str]]


def read(name: str, **wanted: str) -> list[Row]:
    with (PAGE.with_suffix("") / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def one(name: str, **wanted: str) -> Row:
    [row] = read(name, **wanted)
    return row


def percent(share: str) -> str:
    return share and f"{100 * float(share):.0f}"


def succeeded(row: Row) -> str:
    """Its interval is rounded outwards."""
    low, high = (round(100 * float(row[side]), 6) for side in ("low", "high"))
    return f"{row['succeeded']} [{math.floor(low)}, {math.ceil(high)}]"


def routes() -> Rows:
    for ground, label in GROUNDS.items():
        parts = "ideal", "typical", "harsh", "typical in C"
        yield [label, *(succeeded(one("hardware", part=part, ground=ground)) for part in parts)]


def delay() -> Rows:
    for ground in ("T4", "stairs"):
        rows = read("hardware", part="delay", ground=ground)
        yield [GROUNDS[ground], *(row["succeeded"] for row in rows)]


def contact() -> Rows:
    for row in read("contact"):
        ground, *cells = list(row.values())[:6]
        yield [ground.capitalize(), *(cell.replace("-", "−") for cell in cells)]


def verdicts() -> Rows:
    def figures(rows: list[Row]) -> list[str]:
        certified = (f"{math.floor(float(row['Certified, %']))}%" for row in rows)
        return ["; ".join(certified), "; ".join(row["True, of 64"] for row in rows)]

    for site, labels in SITES.items():
        yield [*labels, *figures(read("verdicts", Site=site))]
        harder = (read("verdicts", Site=f"{site}, {way}") for way in ("typical", "2 cm of noise"))
        if rows := [row for found in harder for row in found]:
            yield ["", "The same with `typical`; with 2 cm of noise", *figures(rows)]


def tubes() -> Rows:
    rates = "coverage", "tube_invariance", "tube_invariance_lateral"
    for ground, label in GROUNDS.items():
        if rows := read("tubes", part="tubes", ground=ground):
            columns = [[f"{100 * float(row[f'{x}_per_trial']):.1f}" for row in rows] for x in rates]
            columns.append([f"{float(row['tube_torque']):.0f}" for row in rows])
            columns += [[percent(row[key]) for row in rows] for key in ("certified", "capturable")]
            yield [label, *("; ".join(filter(None, column)) for column in columns)]


def surveys() -> Rows:
    for row in read("surveys", part="sparse"):
        dense = one("surveys", part="dense", ground=row["ground"])
        yield [GROUNDS.get(row["ground"], f"`{row['ground']}`"), succeeded(row), succeeded(dense)]


def rough() -> Rows:
    for row in read("surveys", part="rough"):
        shares = (percent(row[f"tube_invariance{way}_per_trial"]) for way in ("", "_lateral"))
        yield [f"`{row['ground']}`", succeeded(row), row["fell"], *shares]


def bridges() -> Rows:
    rows = read("tubes", part="route")
    yield ["Took the wide bridge", *(row["detours"] for row in rows)]
    yield ["Succeeded", *map(succeeded, rows)]


def timing() -> Rows:
    for part, label in (("fixed", "0.4 s"), ("timed", "0.3 to 0.5 s")):
        yield [label, *map(succeeded, read("tubes", part=part))]


def paper_ideal() -> Rows:
    pairs = zip(read("mjx-tracking"), read("mjx-footsteps"), strict=True)
    for tracking, footsteps in pairs:
        yield [*_paper(tracking | footsteps), tracking["Published ANE, in tube"]]


def paper_typical() -> Rows:
    return map(_paper, read("mjx-typical"))


def _paper(row: Row) -> list[str]:
    figures = (row[name] for name in ("Goals [%]", "ANE", "In tube, %", "Covered, %"))
    return [row["Terrain"], f"`{row['Method']}`", *figures]


def policies() -> Rows:
    cases = {
        "G1, 3 m of a gentle synthetic lawn": ("lawn", "none"),
        "H1, up `stairs`": ("stairs, up", "map"),
        "H1, down `stairs`": ("stairs, down", "map"),
        "H1, up six steps of 0.20 m": ("six steps of 0.20 m", "map"),
        "The same with `--scan level`": ("six steps of 0.20 m", "level"),
    }
    columns = ("mujoco", "ideal"), ("mjx", "ideal"), ("mjx", "typical"), ("mjx", "harsh")
    for label, (ground, scan) in cases.items():
        rows = read("policies", Ground=ground, Scan=scan)
        found = {(row["Sim"], row["Hardware"]): row["Safe routes [%]"] for row in rows}
        yield [label, *(found.get(column, "") for column in columns)]


def causes() -> Rows:
    for name, hazard in [*HAZARDS.items(), ("all", "")]:
        row = one("causes", Planted=name)
        figures = [row[key] for key in ("Failures", "Right [%]", "Within 0.5 m [%]")]
        wrong = [f"{row['Unsure']} unsure"] * (row["Unsure"] != "0") + row["Wrong"].split("; ")
        instead = ", ".join(filter(None, wrong))
        yield [f"`{name}`: {hazard}", *figures, instead] if hazard else ["All", *figures, ""]


def claims() -> Rows:
    labels = {"said_to_differ": "The runs differ", "certified": "A target of 99% is shown"}
    for row in read("claims"):
        claim = f"{labels[row['claim']]}, of {int(row['simulations']):,}"
        yield [claim, row["trials"], f"{100 * float(row['rate']):g}%", row["percent"]]


def speed() -> Rows:
    for row in read("speed"):
        cells = row["work"], row["peer"], row["ours"], row["peer_figure"], row["unit"], row["ratio"]
        yield [re.sub(r"--\w+ \w+", r"`\g<0>`", cell) for cell in cells]


def tuning_gain() -> Rows:
    def both(row: Row, name: str) -> str:
        return f"{float(row[f'{name}_before']):,.0f} → {float(row[f'{name}_after']):,.0f}"

    for row in read("tuning-gain"):
        ground = row["ground"] + ", in the C engine" * (row["sim"] == "mujoco")
        objective, *means, failed = (
            both(row, name) for name in ("objective", "time", "effort", "failures")
        )
        gain, failed = f"{percent(row['gain'])}%", f"{failed} of {row['trials']}"
        yield [row["case"], ground, objective, gain, *means, failed]


def tuning_delta() -> Rows:
    for strict in read("tuning-delta", risk="0.1"):
        cells = [strict["case"], strict["failures_before"]]
        for row in (strict, one("tuning-delta", case=strict["case"], risk="0.4")):
            time = f"{float(row['time_after']):.1f}"
            cells += [f"{float(row['delta']):.2f}", row["failures_after"], time]
        yield cells


def tuning_race() -> Rows:
    rows = read("tuning-race")
    yield ["Smoothed gradient", *(f"{float(row['ours_s']):.0f}" for row in rows)]
    over = {"True": "", "False": "over "}
    yield ["CMA-ES", *(f"{over[row['peer_reached']]}{float(row['peer_s']):.0f}" for row in rows)]


def filled(text: str) -> str:
    def table(match: re.Match[str]) -> str:
        rows = globals()[match["name"]]()
        return match["head"] + "".join(f"| {' | '.join(row)} |\n" for row in rows)

    return re.sub(r"(?P<head><!-- rows: (?P<name>\w+) -->\n\n.*\n.*\n)(\|.*\n)*", table, text)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8", newline="\n")
