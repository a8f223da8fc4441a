"""A private JACK server with the probe on it, and the programs that play through it."""

import contextlib
import ctypes
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jam_signal import RATE, Sound, loop
from priority import start_urgent

PERIOD = 128  # frames
PAIRS = 8  # of the probe's ports, in each direction
SPACING = 1 << 15  # frames between the signals of two pairs, which is more than any delay
START_S = 15  # for a program's ports to appear
IGNORE_ERROR = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(lambda _: None)


@dataclass(frozen=True)
class Player:
    """The JACK ports of one end, left and right."""

    inputs: Sequence[str]
    outputs: Sequence[str]


@dataclass(frozen=True)
class Recording:
    sound: Sound
    start: int
    xruns: int

    def heard(self, pair: int) -> Sound:
        return self.sound[:, 2 * pair : 2 * pair + 2]

    def start_of(self, pair: int) -> int:
        """The frame of the loop that this pair played as the recording began."""
        return self.start + pair * SPACING


def probe(pair: int) -> Player:
    return Player([f"sink:{pair}_{side}" for side in (0, 1)], [f"source:{pair}_{side}" for side in (0, 1)])


def build_probe(root: Path) -> None:
    source = Path(__file__).with_name("jam_probe.c")
    subprocess.run(["cc", "-O2", "-Wall", "-o", root / "jam_probe", source, "-ljack"], check=True)
    loop().tofile(root / "signal.f32")


def set_loss(percent: float) -> None:
    """Drops UDP packets at random as they arrive, so that no sender sees an error."""
    drop = f"meta l4proto udp numgen random mod 10000 < {round(percent * 100)} drop;" if percent else ""
    chain = f"chain arriving {{ type filter hook input priority 0; {drop} }}"
    rules = f"add table inet jam\ndelete table inet jam\ntable inet jam {{\n{chain}\n}}\n"
    subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)


class Patchbay:
    """One lasting client that makes every connection.

    jack_connect and jack_lsp open a client each time. Doing that while another program opens its own
    can leave one of them stuck.
    """

    def __init__(self) -> None:
        self.jack = ctypes.CDLL("libjack.so.0")
        self.jack.jack_client_open.restype = ctypes.c_void_p
        self.jack.jack_set_error_function(IGNORE_ERROR)
        self.client = ctypes.c_void_p()

    def open(self) -> bool:
        self.client = ctypes.c_void_p(self.jack.jack_client_open(b"patchbay", 0, None))
        return bool(self.client)

    def connect(self, source: str, sink: str) -> bool:
        return bool(self.jack.jack_connect(self.client, source.encode(), sink.encode()) == 0)

    def close(self) -> None:
        if self.client:
            self.jack.jack_client_close(self.client)


class Studio:
    def __init__(self, folder: Path, seconds: float) -> None:
        self.folder = folder
        self.seconds = seconds
        self.patchbay = Patchbay()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, command: list[str]) -> subprocess.Popen[bytes]:
        with open(self.folder / f"{name}.log", "w") as log:
            self.processes[name] = start_urgent(command, self.folder, log)
        return self.processes[name]

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace").strip()

    def check_running(self) -> None:
        for name, process in self.processes.items():
            if process.poll() is not None and (name != "probe" or process.returncode):
                raise RuntimeError(f"{name} ended with status {process.returncode}: {self.log(name)[-500:]}")

    def retry(self, attempt: Callable[[], bool], failure: str) -> None:
        deadline = time.monotonic() + START_S
        while not attempt():
            self.check_running()
            if time.monotonic() > deadline:
                raise RuntimeError(failure)
            time.sleep(0.1)

    def connect(self, source: Player, sink: Player) -> None:
        """Waits for the ports to appear."""
        for ports in zip(source.outputs, sink.inputs, strict=True):
            self.retry(partial(self.patchbay.connect, *ports), f"JACK does not connect {' to '.join(ports)}")

    def record(self) -> Recording:
        self.check_running()
        self.processes["probe"].send_signal(signal.SIGUSR1)
        self.processes["probe"].wait(2 * self.seconds + START_S)
        self.check_running()
        start, xruns = self.log("probe").rpartition("recorded ")[2].split()[:2]
        sound = np.fromfile(self.folder / "heard.f32", dtype=np.float32).reshape(-1, 2 * PAIRS)
        return Recording(sound, int(start), int(xruns))


@contextlib.contextmanager
def open_studio(root: Path, name: str, seconds: float) -> Iterator[Studio]:
    """`root` holds what build_probe made. The logs go in a folder `name` under it."""
    studio = Studio(root / name, seconds)
    studio.folder.mkdir(exist_ok=True)
    frames = round(seconds * RATE / PERIOD) * PERIOD
    try:
        set_loss(0)
        studio.start("jackd", ["jackd", "-d", "dummy", f"-r{RATE}", f"-p{PERIOD}"])
        studio.retry(studio.patchbay.open, "JACK does not start")
        studio.start("probe", ["../jam_probe", "../signal.f32", str(PAIRS), str(SPACING), str(frames), "heard.f32"])
        yield studio
    finally:
        studio.patchbay.close()
        for process in reversed(studio.processes.values()):
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(2)
            process.kill()
            process.wait()
