"""Whole calls with stereo music in real time, scored with Zimtohrli's MOS of the worse channel.

Paths: call is conf to conf with --music, chromium is Chromium to Chromium with stereo Opus at
160 kbit/s, and room goes through a server, on a clean link only. The round trip is 40 ms.
A call takes 25 s. conf's calls run together, and then Chromium's, one clip at a time.
Tune with the set tuning only, and judge with held-out.
"""

import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np
from zimtohrli import mos_from_signals

from alignment import align
from call_table import Result, cell, print_table
from calls import common_parser, parse_common, run, some_of
from clips import CLIPS, MUSIC_RATE, SETS, played
from speech import Samples
from trials import CASES, Figures, Trial
from voices import Programme, read_channels

PATHS = ["call", "room", "chromium"]
ROUND_TRIP_MS = 40
TITLES = {"clean": "a call on a clean link", "burst5": "5% loss in runs of 2", "room": "through a room"}
COLUMNS = {
    "mos": ("MOS", "{:.2f}"),
    "whole_mos": ("whole clip", "{:.2f}"),
    "target_ms": ("target ms", "{:.0f}"),
    "concealed_ms": ("concealed ms", "{:.0f}"),
    "jumps": ("jumps", "{:.0f}"),
    "drift": ("drift", "{:.2%}"),
    "loss": ("link loss", "{:.1%}"),
    "sent_kbps": ("sent kbit/s", "{:.0f}"),
}


def worse_mos(reference: Samples, heard: Samples) -> float:
    return min(mos_from_signals(a / 32768, b / 32768) for a, b in zip(reference.T, heard.T, strict=True))


def score_frames(sent: Programme, heard: Samples) -> Figures:
    """A mono recording is heard on both sides."""
    if not heard.any():
        return {"mos": 1.0, "whole_mos": 1.0, "jumps": None, "drift": None}
    aligned = align(sent.samples, np.broadcast_to(heard, (len(heard), sent.channels)))
    settled = sent.settle_s * sent.rate
    return {
        "mos": worse_mos(sent.samples[settled:], aligned.frames[settled:]),
        "whole_mos": worse_mos(sent.samples, aligned.frames),
        "jumps": sum(at >= sent.settle_s for at in aligned.jumps_s),
        "drift": aligned.drift,
    }


def score_music(trial: Trial, recording: Path) -> Figures:
    return score_frames(trial.programme, read_channels(recording, MUSIC_RATE))


def report(results: list[Result]) -> None:
    """Each call, and then the means over clips and seeds."""
    calls: dict[str, list[Result]] = {}
    rows = defaultdict(list)
    for result in results:
        concealed_ms = result["concealed"] * played(result["voice"]).scored_s * 1000
        name = " | ".join(str(result[key]) for key in ("path", "case", "voice", "seed"))
        calls[name] = [{**result, "concealed_ms": concealed_ms}]
        rows["room" if result["path"] == "room" else result["case"]].append(result)
    print("\nAll but the whole clip's MOS and the drift are of the time after settling.\n")
    print_table(["path", "case", "clip", "seed"], calls, COLUMNS)
    print("\n| MOS of the worse channel | conf | Chromium |\n|---|---|---|")
    for row, runs in rows.items():
        sides = ([each for each in runs if (each["path"] == "chromium") == wanted] for wanted in (False, True))
        print(f"| {TITLES.get(row, row)} |", " | ".join(cell(side, "mos", "{:.2f}") for side in sides), "|")


def main() -> None:
    parser = common_parser(__doc__, jobs=6)
    add = parser.add_argument
    add("--paths", type=some_of(PATHS), default=",".join(PATHS), help=f"of {', '.join(PATHS)}")
    add("--cases", type=some_of(CASES), default="clean,burst5", help=f"the links, of {', '.join(CASES)}")
    add("--clips", type=some_of([*SETS, *CLIPS]), default="tuning", help=f"sets or single clips, of {SETS}")
    args = parse_common(parser)
    clips = [clip for name in args.clips for clip in SETS.get(name, [name])]
    trials = [
        # A clean link is the same with every seed.
        Trial(path, "opus", ROUND_TRIP_MS, case, clip, args.seeds[0] if case == "clean" else seed)
        for path in args.paths
        for case, clip, seed in itertools.product(["clean"] if path == "room" else args.cases, clips, args.seeds)
    ]
    run(list(dict.fromkeys(trials)), args, score_music, report)


if __name__ == "__main__":
    main()
