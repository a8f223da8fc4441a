"""Whole calls from Chromium to Chromium. One browser makes several at once, all with one voice or clip.

The browser and the relays run under this script, as a process group that `call` gives priority.
"""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import astuple
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy.signal import resample_poly

from browser import chromium_command
from priority import start_urgent
from relay import Relay
from traffic import is_rtp, traffic
from trials import Figures, Trial
from voices import Programme, write_wav

SPARE_S = 90  # for the browser to start, connect and report
OPUS_RATE = 48000
MUSIC_FORMAT = "stereo=1;sprop-stereo=1;maxaveragebitrate=160000"


def call(trials: list[Trial], root: Path) -> dict[Trial, Figures]:
    folder, sent = trials[0].folder(root), trials[0].programme
    write_wav(folder / "sent.wav", sent.samples, sent.rate)
    command = [sys.executable, __file__, str(root), json.dumps([astuple(trial) for trial in trials])]
    with open(folder / "chromium.log", "w") as log, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        process = start_urgent([*command, profile], folder, log)
        try:
            failed = process.wait(sent.call_s + SPARE_S + 30)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    if failed:
        raise RuntimeError(f"Chromium failed: {(folder / 'chromium.log').read_text()[-500:].strip()}")
    return {trial: json.loads((trial.folder(root) / "figures.json").read_text()) for trial in trials}


def buffer_figures(reports: list[dict[str, Any]], sent: Programme) -> Figures:
    """From getStats, once a second. Its delay is the time that packets waited in the jitter buffer."""
    scored = reports[sent.settle_s - 1 : sent.settle_s + sent.scored_s]

    def median_ms(key: str) -> float | None:
        count = "jitterBufferEmittedCount"
        seconds = [(b[key] - a[key]) / (b[count] - a[count]) for a, b in pairwise(scored) if b[count] > a[count]]
        return median(seconds) * 1000 if seconds else None

    concealed, played = (scored[-1][key] - scored[0][key] for key in ("concealedSamples", "totalSamplesReceived"))
    return {
        "target_ms": median_ms("jitterBufferTargetDelay"),
        "buffer_ms": median_ms("jitterBufferDelay"),
        "concealed": concealed / played,
    }


async def browse(relays: list[Relay], trial: Trial, profile: str) -> dict[str, bytes]:
    """Serves the page to a browser, and returns what it posted, by path."""
    ports = [{"talker": relay.talker.port, "listener": relay.listener.port} for relay in relays]
    sent = trial.programme
    opus = MUSIC_FORMAT if trial.is_music else None
    plan = {"relays": ports, "seconds": sent.call_s, "channels": sent.channels, "opus": opus}
    pages = {"/": Path(__file__).with_suffix(".html").read_bytes(), "/plan": json.dumps(plan).encode()}
    posted, ended = {}, asyncio.Event()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError):
            head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
            method, path = head.split()[:2]
            if method == "post":
                posted[path] = await reader.readexactly(int(head.split("content-length:")[1].split()[0]))
            writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n" + pages.get(path, b""))
            if path == "/end":
                ended.set()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    sound = [f"--use-file-for-fake-audio-capture={Path('sent.wav').resolve()}%noloop", "--disable-audio-output"]
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
    browser = subprocess.Popen([*chromium_command(profile), *sound, url])
    try:
        await asyncio.wait_for(ended.wait(), sent.call_s + SPARE_S)
    finally:
        browser.kill()
    return posted


async def main(root: Path, trials: list[Trial], profile: str) -> None:
    relays = [Relay(trial) for trial in trials]
    posted = await browse(relays, trials[0], profile)
    if posted["/end"]:
        raise RuntimeError(posted["/end"].decode())
    for index, (trial, relay) in enumerate(zip(trials, relays, strict=True)):
        folder, sent, arrived = trial.folder(root), trial.programme, relay.listener.delivered
        frames = np.frombuffer(posted[f"/heard/{index}"], "<f4").reshape(-1, sent.channels)
        heard = resample_poly(frames, sent.rate, OPUS_RATE)
        write_wav(folder / "heard.wav", np.clip(heard * 32768, -32768, 32767), sent.rate)
        (folder / "stats.json").write_bytes(posted[f"/stats/{index}"])
        start = next(each.time for each in arrived if is_rtp(each.payload))
        figures = buffer_figures(json.loads(posted[f"/stats/{index}"]), sent) | traffic(arrived, start, sent)
        (folder / "figures.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), [Trial(*fields) for fields in json.loads(sys.argv[2])], sys.argv[3]))
