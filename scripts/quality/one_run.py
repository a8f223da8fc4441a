"""One run of the listening test, which prints a line of JSON.

In real time, the same RTP packets go to every receiver at once, and each plays into a PulseAudio
null sink of its own. In virtual time, `conf inspect` replays them, and the delay has no sound card.
"""

import argparse
import asyncio
import json
import os
import signal
import struct
import subprocess
import sys
import tempfile
import time
import wave
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from networks import NETWORKS, arrivals
from receivers import Recording, receiver
from scoring import Score, score
from speech import RATE, SPEECH, encode, header, load_speech


async def run(args: argparse.Namespace, folder: str, started: list[subprocess.Popen[bytes]]) -> dict[str, Score]:
    names = [*args.receivers.split(","), "conf"]
    os.environ.update(PULSE_SERVER=f"unix:{folder}/server", HOME=folder, XDG_RUNTIME_DIR=folder)
    with open(f"{folder}/.asoundrc", "w") as asoundrc:
        asoundrc.write("pcm.!default { type pulse }\nctl.!default { type pulse }\n")
    log = open(args.log, "w")
    modules = [f"module-native-protocol-unix socket={folder}/server auth-anonymous=1"]
    modules += [
        f"module-null-sink sink_name={name} rate=48000 channels=2 norewinds=1" for name in ["microphone", *names]
    ]
    started.append(
        subprocess.Popen(
            [
                "pulseaudio",
                "-n",
                "--daemonize=no",
                "--exit-idle-time=-1",
                "--disable-shm",
                *(f"-L{m}" for m in modules),
            ],
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    )
    for _ in range(100):
        if subprocess.run(["pactl", "info"], capture_output=True).returncode == 0:
            break
        time.sleep(0.1)
    subprocess.run(["pactl", "set-default-source", "microphone.monitor"], check=True)

    reference = load_speech(args.speech)
    payload_type, ticks, payloads = encode(args.codec, reference)
    recordings, receivers = {name: Recording(name) for name in names}, []
    # Not every client honours PULSE_SINK, so conf's sink is the default one too.
    subprocess.run(["pactl", "set-default-sink", names[-1]], check=True)
    for i, name in enumerate(names):
        receivers.append(receiver(name, args.codec, 6000 + 2 * i, folder, f"{args.conf} first {args.conf_args}"))
        try:
            await receivers[-1].start({**os.environ, "PULSE_SINK": name}, log)
        finally:
            started.append(receivers[-1].process)
    await asyncio.sleep(2)
    if args.stalls:
        stalls = [sys.executable, str(Path(__file__).with_name("stalls.py")), str(args.seed)]
        started.append(subprocess.Popen(stalls, start_new_session=True))

    start = time.monotonic()
    for at, i in arrivals(args.network, args.seed, len(payloads)):
        await asyncio.sleep(start + at - time.monotonic())
        for each in receivers:
            await each.send(header(payload_type, ticks, i), payloads[i])
    await asyncio.sleep(0.7)
    heard = {name: recording.since(start) for name, recording in recordings.items()}
    return {name: score(args.codec, reference, samples) for name, samples in heard.items()}


def in_real_time(args: argparse.Namespace, folder: str) -> dict[str, Score]:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    started: list[subprocess.Popen[bytes]] = []
    try:
        return asyncio.new_event_loop().run_until_complete(run(args, folder, started))
    finally:
        for process in reversed(started):
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def in_virtual_time(args: argparse.Namespace, folder: str) -> dict[str, Score]:
    reference = load_speech(args.speech)
    payload_type, ticks, payloads = encode(args.codec, reference)
    schedule = arrivals(args.network, args.seed, len(payloads))
    with open(f"{folder}/in.rtp", "wb") as capture:
        capture.write(b"#!rtpplay1.0 0.0.0.0/5004\n" + bytes(16))
        for at, i in schedule:
            packet = header(payload_type, ticks, i) + bytes(4) + payloads[i]
            capture.write(struct.pack("!HHI", len(packet) + 8, len(packet), int(at * 1000)) + packet)
    replay = [args.conf, "inspect", f"{folder}/in.rtp", "--wav", f"{folder}/out.wav", *args.conf_args.split()]
    subprocess.run(replay, check=True, stdout=subprocess.DEVNULL)
    with wave.open(f"{folder}/out.wav") as wav:
        played = np.frombuffer(wav.readframes(wav.getnframes()), "<i2").astype(float)
        heard = np.pad(resample_poly(played, RATE, wav.getframerate()), (int(schedule[0][0] * RATE), 0))
    return {"conf": score(args.codec, reference, heard)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conf", default="target/release/conf", help="the binary")
    parser.add_argument("--conf-args", default="-kauto")
    parser.add_argument("--codec", choices=["pcmu", "opus"], default="pcmu")
    parser.add_argument("--network", choices=NETWORKS, default="lan")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--receivers", default="chromium", help="beside conf: of chromium and gstMS")
    parser.add_argument("--speech", default=SPEECH, help="WAV files, as a pattern")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--virtual", action="store_true", help="conf alone, in virtual time")
    kind.add_argument("--stalls", action="store_true", help="on a host that stands still now and then")
    parser.add_argument("--log", default=os.devnull, help="where the receivers' own output goes")
    args = parser.parse_args()
    if not args.virtual and "LISTEN_ISOLATED" not in os.environ:
        os.execvpe("unshare", ["unshare", "-n", sys.executable, *sys.argv], {**os.environ, "LISTEN_ISOLATED": "1"})
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        results = (in_virtual_time if args.virtual else in_real_time)(args, folder)
    print(json.dumps(results), flush=True)
    os._exit(0)  # the WebRTC peer's tasks are still pending


if __name__ == "__main__":
    main()
