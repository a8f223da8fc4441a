"""Delay and dropouts from JACK port to JACK port, beside JackTrip and Jamulus. It needs root.

Paths: call is JackTrip beside conf's calls. room is Jamulus through its server and back, beside conf from
one player to another. The programs of a path run at once, on one JACK server and under the same loss.
cpu is each server in turn, with 8 stereo players and no loss.

A dropout is a stretch that differs from what was played, even if it was concealed. The row for JACK alone
is a plain connection: a dropout there is the host's fault. jack_iodelay would show one period more delay.
"""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from pathlib import Path

from jam_programs import CALLS, Conf, Jamulus, Route, jacktrip_call
from jam_signal import Heard, is_in_mix, measure
from jam_studio import Studio, build_probe, open_studio, probe, set_loss

PATHS = ["call", "room", "cpu"]
PLAYERS = 8
DELAY_HEADINGS = ["Path", "Loss", "Program", "Delay, ms", "95th percentile", "Ratio to peer"]
DELAY_HEADINGS += ["Dropouts", "Damaged, ms", "JACK's xruns"]
CPU_HEADINGS = [f"Server, {PLAYERS} players", "CPU, % of a core", "Ratio to peer", "Others heard", "JACK's xruns"]
NOT_HEARD = "not heard"
FAILURES = (RuntimeError, subprocess.SubprocessError)

Row = list[str]


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"{', '.join(sorted(unknown))}: choose from {', '.join(choices)}")
        return list(dict.fromkeys(text.split(",")))

    return parse


def percentages(text: str) -> list[float]:
    return [float(each.removesuffix("%")) for each in text.split(",")]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter, allow_abbrev=False
    )
    add = parser.add_argument
    add("--conf", type=Path, default="target/release/conf", help="the binary. Giving one skips the build")
    add("--conf-args", type=shlex.split, default="", help="more options for every player, as --conf-args='-k5'")
    add("--peers-only", action="store_true", help="run without conf")
    add("--paths", type=some_of(PATHS), default=",".join(PATHS), help="what to measure")
    add("--calls", type=some_of(CALLS), default=",".join(CALLS), help="conf's calls on the path call")
    add("--loss", type=percentages, default="0,2", help="percent of packets, on every leg")
    add("--seconds", type=float, default=20, help="of each measurement")
    add("--settle", type=float, default=5, help="seconds before each measurement")
    add("--keep", type=Path, help="keep recordings and logs in this folder")
    args = parser.parse_args()
    if args.seconds < 1 or args.settle < 0:
        parser.error("--seconds must be at least 1, and --settle at least 0")
    if not all(0 <= loss < 100 for loss in args.loss):
        parser.error("--loss must be at least 0 and less than 100")
    if not args.peers_only and not args.conf.is_file():
        parser.error(f"no binary at {args.conf}")
    if os.geteuid() != 0:
        parser.error("this needs root")
    return args


def isolate() -> None:
    """Starts this script again with a network of its own, and its own /dev/shm, where JACK's servers are found."""
    if "JAM_ISOLATED" not in os.environ:
        unshare = ["unshare", "--net", "--mount", "--ipc"]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, "JAM_ISOLATED": "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/dev/shm"], check=True)
    os.environ.update(JACK_DEFAULT_SERVER=f"jam{os.getpid()}", JACK_NO_START_SERVER="1", JACK_NO_AUDIO_RESERVATION="1")


def start_routes(studio: Studio, path: str, conf: Conf | None, calls: list[str]) -> list[Route]:
    """The peer comes first."""
    if path == "call":
        return [jacktrip_call(studio), *(conf.calls(studio, calls) if conf else [])]
    return [Jamulus().room(studio), *([conf.room(studio)] if conf else [])]


def ratio(own: float, peer: float | None) -> str:
    return f"{own / peer:.2f}" if peer else ""


def figures(heard: Heard | None, peer: Heard | None) -> Row:
    if not heard:
        return [NOT_HEARD, "", "", "", ""]
    delays = [f"{heard.median_ms:.1f}", f"{heard.p95_ms:.1f}", ratio(heard.median_ms, peer.median_ms if peer else None)]
    return [*delays, str(heard.dropouts), f"{heard.damaged_ms:.0f}"]


def delay_rows(root: Path, path: str, loss: float, conf: Conf | None, args: argparse.Namespace) -> list[Row]:
    with open_studio(root, f"{path}-{loss:g}", args.seconds) as studio:
        routes = start_routes(studio, path, conf, args.calls)
        plain = len(routes)
        for pair, route in enumerate(routes):
            studio.connect(probe(pair), route.talker)
            studio.connect(route.listener, probe(pair))
            # The listener plays too, so that both directions carry sound.
            if route.listener != route.talker:
                studio.connect(probe(plain), route.listener)
        studio.connect(probe(plain), probe(plain))
        set_loss(loss)
        time.sleep(args.settle)
        recording = studio.record()
    heard = [measure(recording.heard(pair), recording.start_of(pair)) for pair in range(plain + 1)]
    rows = [[route.name, *figures(heard[pair], heard[0])] for pair, route in enumerate(routes)]
    rows.append(["JACK alone", *figures(heard[plain], None)])
    return [[path, f"{loss:g}%", *row, str(recording.xruns)] for row in rows]


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def cpu_rows(root: Path, conf: Conf | None, args: argparse.Namespace) -> list[Row]:
    programs: list[Jamulus | Conf] = [Jamulus(), conf] if conf else [Jamulus()]
    shares = []
    rows = []
    for program in programs:
        with open_studio(root, f"cpu-{program.name}", args.seconds) as studio:
            server = program.serve(studio)
            for pair in range(PLAYERS):
                player = program.join(studio, pair)
                studio.connect(probe(pair), player)
                studio.connect(player, probe(pair))
            time.sleep(args.settle)
            began = time.monotonic()
            used = cpu_seconds(server.pid)
            recording = studio.record()
            share = (cpu_seconds(server.pid) - used) / (time.monotonic() - began)
        shares.append(share)
        # A server that mixes only some of the players would seem cheap.
        others = sum(is_in_mix(recording.heard(0), recording.start_of(pair)) for pair in range(1, PLAYERS))
        mixed = f"{others} of {PLAYERS - 1}" if others else NOT_HEARD
        rows.append([program.name, f"{share * 100:.1f}", ratio(share, shares[0]), mixed, str(recording.xruns)])
    return rows


def print_table(headings: Row, rows: list[Row]) -> None:
    if rows:
        for row in [headings, ["---"] * len(headings), *rows]:
            print(f"| {' | '.join(row)} |")
        print(flush=True)


def main() -> None:
    args = arguments()
    isolate()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    conf = None if args.peers_only else Conf(str(args.conf.resolve()), args.conf_args)
    delays: list[Row] = []
    loads: list[Row] = []
    failures = []
    with tempfile.TemporaryDirectory() as temporary:
        root = (args.keep or Path(temporary)).resolve()
        root.mkdir(parents=True, exist_ok=True)
        # The user's own settings must not change a figure.
        os.environ.update(HOME=temporary, XDG_CONFIG_HOME=temporary)
        build_probe(root)
        for path in args.paths:
            for loss in [0] if path == "cpu" else args.loss:
                try:
                    if path == "cpu":
                        loads += cpu_rows(root, conf, args)
                    else:
                        delays += delay_rows(root, path, loss, conf, args)
                except FAILURES as error:
                    failures.append(f"{path}, {loss:g}% loss: {error}")
    print_table(DELAY_HEADINGS, delays)
    print_table(CPU_HEADINGS, loads)
    if any(NOT_HEARD in row for row in delays + loads):
        failures.append("The signal did not come through every program. --keep saves their logs.")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
