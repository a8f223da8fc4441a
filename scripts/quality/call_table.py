"""The results of whole calls as tables, one for each codec. Given files of results, it prints theirs."""

import fileinput
import json
from collections import defaultdict
from statistics import mean
from typing import Any

from scoring import band

Result = dict[str, Any]

COLUMNS = {
    "pesq": ("PESQ", "{:.2f}"),
    "target_ms": ("target ms", "{:.0f}"),
    "buffer_ms": ("buffer ms", "{:.0f}"),
    "loss": ("link loss", "{:.1%}"),
    "concealed": ("concealed", "{:.1%}"),
    "sent_kbps": ("sent kbit/s", "{:.1f}"),
    "relative": ("x clean", "{:.2f}"),
}


def relative_to_clean(result: Result, results: list[Result]) -> float | None:
    for other in results:
        if other["case"] == "clean" and all(other[k] == result[k] for k in ("path", "round_trip_ms", "voice", "seed")):
            return result["sent_kbps"] / other["sent_kbps"] if result["sent_kbps"] and other["sent_kbps"] else None
    return None


def cell(runs: list[Result], column: str, form: str) -> str:
    """The mean, and for a score its range too."""
    values = [run[column] for run in runs if run[column] is not None]
    if not values:
        return "-"
    spread = f" ({min(values):.2f}-{max(values):.2f})" if column in ("pesq", "mos") and len(values) > 1 else ""
    return form.format(mean(values)) + spread


def print_table(heads: list[str], rows: dict[str, list[Result]], columns: dict[str, tuple[str, str]]) -> None:
    print("|", " | ".join([*heads, *(title for title, _ in columns.values())]), "|")
    print("|---" * (len(heads) + len(columns)) + "|")
    for row, runs in rows.items():
        print(f"| {row} |", " | ".join(cell(runs, column, form) for column, (_, form) in columns.items()), "|")


def print_tables(results: list[Result]) -> None:
    """Each row is the mean over voices and seeds."""
    for codec in dict.fromkeys(result["codec"] for result in results):
        own = [result for result in results if result["codec"] == codec]
        rows = defaultdict(list)
        for result in own:
            row = f"{result['path']} | {result['round_trip_ms']} | {result['case']}"
            rows[row].append({**result, "relative": relative_to_clean(result, own)})
        print(f"\n{codec}, {band(codec)} PESQ\n")
        print_table(["path", "round trip", "case"], rows, COLUMNS)


if __name__ == "__main__":
    print_tables([json.loads(line) for line in fileinput.input()])
