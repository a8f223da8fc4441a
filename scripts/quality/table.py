"""The listening test over codecs, networks and seeds, as a table of medians.

Options that are not listed here go to one_run.py, as --virtual, --speech and --receivers do.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from statistics import mean, median

from networks import NETWORKS
from scoring import band

Figures = tuple[float, float]


def medians(codec: str, network: str, seeds: list[str], options: list[str]) -> dict[str, Figures]:
    """Each receiver's PESQ and delay. One that fell silent in a run has the worst of both there."""
    runs = []
    for seed in seeds:
        case = ["--codec", codec, "--network", network, "--seed", seed]
        command = [sys.executable, str(Path(__file__).with_name("one_run.py")), *case, *options]
        line = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=300).stdout
        print(codec, network, seed, line, end="", file=sys.stderr)
        runs.append(json.loads(line))
    return {
        name: (median(run[name]["pesq"] or 1.0 for run in runs), median(run[name]["delay_ms"] or 1000 for run in runs))
        for name in runs[0]
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--codecs", default="pcmu,opus")
    parser.add_argument("--networks", default=",".join(NETWORKS))
    parser.add_argument("--seeds", default="1,2,3")
    args, options = parser.parse_known_args()
    rows: dict[str, dict[str, Figures]] = {}
    for codec in args.codecs.split(","):
        own = {
            f"{codec} {network}": medians(codec, network, args.seeds.split(","), options)
            for network in args.networks.split(",")
        }
        cases = list(own.values())
        rows |= own
        rows[f"{codec} mean ({band(codec)})"] = {
            name: (mean(case[name][0] for case in cases), mean(case[name][1] for case in cases)) for name in cases[0]
        }
    print("| PESQ @ ms |", " | ".join(cases[0]), "|\n|---" + "|---" * len(cases[0]) + "|")
    for label, row in rows.items():
        print(f"| {label} |", " | ".join(f"{pesq:.2f} @ {delay:.0f}" for pesq, delay in row.values()), "|")


if __name__ == "__main__":
    main()
