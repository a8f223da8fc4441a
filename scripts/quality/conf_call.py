"""One whole call from conf to conf, directly or through a room, with files for sound cards."""

import asyncio
import json
import subprocess
import time
from pathlib import Path
from statistics import mean, median

from priority import start_urgent
from relay import Relay
from traffic import read_pcap, traffic
from trials import CASES, Figures, Trial
from voices import write_wav

HOST = "127.0.0.1"
START_S = 0.4  # for a process to open its port


def impair(trial: Trial, seed: int) -> list[str]:
    link = CASES[trial.case]
    keys = [f"delay={trial.round_trip_ms / 2:g}ms", f"seed={seed}"]
    keys += [f"loss={link.loss * 100:g}%"] if link.loss else []
    keys += [f"burst={link.burst:g}"] if link.burst else []
    keys += [f"rate={link.rate}"] if link.rate else []
    return ["--impair", ",".join(keys)]


def commands(trial: Trial, way_in: int) -> dict[str, list[str]]:
    """Each process's arguments, in the order of starting. A room's listener joins at the port `way_in`."""
    there, back = (impair(trial, seed) for seed in trial.link_seeds)
    call_s = trial.programme.call_s
    sound = ["--music"] if trial.is_music else ["-kauto"]
    codec = [] if trial.is_music else [f"-y{trial.codec}"]
    talk = [*sound, "--input", "sent.wav", "--output", "none", "--duration", str(call_s)]
    listen = [*sound, "--input", "none", "--output", "heard.wav", "--stats", "stats.jsonl", "--dump", "heard.pcap"]
    if trial.path == "room":
        stay = ["--duration", str(call_s + 1)]
        room = [] if trial.is_music else [*codec, *sound]
        return {
            "server": ["serve", *room, "--duration", str(call_s + 2)],
            "listener": ["join", f"{HOST}:{way_in}", *codec, *listen, "--name", "listener", *stay],
            "talker": ["join", HOST, *codec, *talk, "--name", "talker"],
        }
    adapt = ["--adapt", "off"] if trial.path == "off" else []
    return {
        "listener": ["first", *listen, *back, *adapt],
        "talker": ["second", HOST, *codec, *talk, *there, *adapt],
    }


def call(trial: Trial, folder: Path, port: int, way_in: int, conf: Path, options: list[str]) -> None:
    write_wav(folder / "sent.wav", trial.programme.samples, trial.programme.rate)
    started: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for name, arguments in commands(trial, way_in).items():
            command = [str(conf), *arguments, f"-p{port}", "--no-ui", *options]
            with open(folder / f"{name}.log", "w") as log:
                started[name] = start_urgent(command, folder, log)
            time.sleep(START_S)
        for name, process in reversed(started.items()):
            if process.wait(trial.programme.call_s + 15):
                raise RuntimeError(f"the {name} failed: {(folder / f'{name}.log').read_text().strip()}")
    finally:
        for process in started.values():
            process.kill()
            process.wait()


def measure(trial: Trial, folder: Path, port: int) -> Figures:
    """Every figure but the score."""
    # The dump holds both directions. The end that waits, be it a server or a listener, has the known address.
    waiting = (HOST, port), (HOST, port + 1)
    arrived = [each for each in read_pcap(folder / "heard.pcap") if (each.source in waiting) == (trial.path == "room")]
    lines = [json.loads(line) for line in (folder / "stats.jsonl").read_text().splitlines()]
    sent = trial.programme
    seconds = [line for line in lines if 0 < line["time"] - lines[0]["time"] - sent.settle_s + 0.5 < sent.scored_s]
    if not arrived or not seconds:
        raise RuntimeError("the listener received nothing")
    return {
        "target_ms": median(second["target_ms"] for second in seconds),
        "buffer_ms": median(second["buffer_ms"] for second in seconds),
        "concealed": mean(second["concealed_ms"] for second in seconds) / 1000,
        **traffic(arrived, arrived[0].time, sent),
    }


def run(trial: Trial, folder: Path, port: int, conf: Path, options: list[str]) -> Figures:
    """In a room, only the listener is behind the bad link. --impair would put the talker there too."""

    async def through_relay() -> int:
        relay = Relay(trial)
        relay.talker.peer = HOST, port
        await asyncio.to_thread(call, trial, folder, port, relay.listener.port, conf, options)
        return relay.listener.port

    if trial.path == "room":
        return measure(trial, folder, asyncio.run(through_relay()))
    call(trial, folder, port, port, conf, options)
    return measure(trial, folder, port)
