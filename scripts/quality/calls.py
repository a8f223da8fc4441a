"""Whole calls in real time over emulated links, as a table. A call takes 40 s.

Without root the calls have no priority, and need an idle machine.

Paths: call is conf to conf, off is the same with --adapt off, and room goes from a clean talker
through a server to a listener on the bad link. chromium is Chromium to Chromium, with Opus.
"""

import argparse
import itertools
import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import chromium_call
import conf_call
from call_table import Result, print_tables
from scoring import score_call
from trials import CASES, SPEECH_CASES, Figures, Trial
from voices import SETTLE_S, VOICES, read_wav, spoken

PATHS = ["call", "off", "room", "chromium"]
CODECS = ["opus", "pcmu", "l16"]
FIRST_PORT = 6000


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"{', '.join(sorted(unknown))}: choose from {', '.join(choices)}")
        return text.split(",")

    return parse


def numbers(text: str) -> list[int]:
    return [int(each) for each in text.split(",")]


def common_parser(description: str, jobs: int) -> argparse.ArgumentParser:
    formatter = argparse.ArgumentDefaultsHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=formatter)
    add = parser.add_argument
    add("--conf", type=Path, default="target/release/conf", help="the binary; given one, nothing is built")
    add("--conf-args", type=shlex.split, default="", help="more options for every conf, as --conf-args='--vad'")
    add("--seeds", type=numbers, default="1", help="of the links")
    add("--jobs", type=int, default=jobs, help="calls at once")
    add("--json", type=Path, help="append each call's result to this file")
    add("--keep", type=Path, help="keep recordings, packets and logs in this folder")
    return parser


def parse_common(parser: argparse.ArgumentParser) -> argparse.Namespace:
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    if set(args.paths) != {"chromium"} and not args.conf.is_file():
        parser.error(f"no binary at {args.conf}")
    return args


def arguments() -> argparse.Namespace:
    parser = common_parser(__doc__, jobs=5)
    add = parser.add_argument
    add("--paths", type=some_of(PATHS), default="call,off,room", help=f"of {', '.join(PATHS)}")
    add("--cases", type=some_of(CASES), default=",".join(SPEECH_CASES), help="the links")
    add("--codecs", type=some_of(CODECS), default="opus", help=f"of {', '.join(CODECS)}")
    add("--round-trips", type=numbers, default="40", help="in ms, as 40,300")
    add("--voices", type=some_of(VOICES), default="reader", help=f"of {', '.join(VOICES)}")
    add("--paired", action="store_true", help="each voice with one seed, in order, and not with every seed")
    args = parse_common(parser)
    if args.paired and len(args.voices) != len(args.seeds):
        parser.error("--paired needs as many voices as seeds")
    if "chromium" in args.paths and "opus" not in args.codecs:
        parser.error("the path chromium needs the codec opus")
    return args


def isolate() -> None:
    """Starts this script again in a network namespace of its own."""
    if "LISTEN_ISOLATED" not in os.environ:
        unshare = ["unshare", "-n"] if os.geteuid() == 0 else ["unshare", "-n", "--map-current-user", "--keep-caps"]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, "LISTEN_ISOLATED": "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def make_calls(trials: list[Trial], root: Path, args: argparse.Namespace) -> dict[Trial, Figures]:
    """A call that fails is reported and left out."""
    measured = {}

    def one(index: int, trial: Trial) -> None:
        port, folder = FIRST_PORT + 10 * index, trial.folder(root)
        try:
            measured[trial] = conf_call.run(trial, folder, port, args.conf.resolve(), args.conf_args)
        except (RuntimeError, subprocess.TimeoutExpired) as error:
            print(f"{folder.name}: {error}", file=sys.stderr)

    with ThreadPoolExecutor(args.jobs) as pool:
        list(pool.map(one, itertools.count(), (trial for trial in trials if trial.path != "chromium")))
    for voice in dict.fromkeys(trial.voice for trial in trials):
        own = [trial for trial in trials if trial.path == "chromium" and trial.voice == voice]
        for at in range(0, len(own), args.jobs):
            try:
                measured.update(chromium_call.call(own[at : at + args.jobs], root))
            except (RuntimeError, subprocess.TimeoutExpired) as error:
                print(f"chromium, {voice}: {error}", file=sys.stderr)
    return measured


def run(
    trials: list[Trial],
    args: argparse.Namespace,
    score: Callable[[Trial, Path], Figures],
    report: Callable[[list[Result]], None],
) -> None:
    """Makes the calls, scores each recording, and reports."""
    isolate()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for trial in trials:
        _ = trial.programme  # decoded before any call is under way
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        root = (args.keep or Path(temporary)).resolve()
        measured = make_calls(trials, root, args)
        made = [trial for trial in trials if trial in measured]
        # Scoring is heavy, so it waits until every call has ended.
        with ProcessPoolExecutor(min(args.jobs, os.cpu_count() or 1)) as pool:
            scores = list(pool.map(score, made, [trial.folder(root) / "heard.wav" for trial in made]))
    results = [
        asdict(trial) | {k: v if v is None else round(v, 4) for k, v in (own | measured[trial]).items()}
        for trial, own in zip(made, scores, strict=True)
    ]
    if args.json:
        with open(args.json, "a") as file:
            file.writelines(json.dumps(result) + "\n" for result in results)
    report(results)
    if len(results) < len(trials):
        sys.exit(f"{len(trials) - len(results)} of {len(trials)} calls failed")


def score_speech(trial: Trial, recording: Path) -> Figures:
    return {"pesq": score_call(trial.codec, spoken(trial.voice), read_wav(recording), SETTLE_S)}


def main() -> None:
    args = arguments()
    takes = list(
        zip(args.voices, args.seeds, strict=True) if args.paired else itertools.product(args.voices, args.seeds)
    )
    rows = itertools.product(args.paths, args.codecs, args.round_trips, args.cases, takes)
    trials = list(dict.fromkeys(Trial(path, codec, ms, case, *take) for path, codec, ms, case, take in rows))
    trials = [trial for trial in trials if trial.path != "chromium" or trial.codec == "opus"]
    run(trials, args, score_speech, print_tables)


if __name__ == "__main__":
    main()
