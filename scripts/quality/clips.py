"""The stereo music of whole calls, joined from Debian's sonic-pi-samples (CC0)."""

import functools
import subprocess

import numpy as np

from speech import Samples
from voices import Programme

MUSIC_RATE = 48000
FOLDER = "/usr/share/sonic-pi/samples"
LENGTH_S = 20
QUIET_S = 0.5  # before the music, while the call connects
SETTLE_S = 5
PEAK = 20000

# No sample is in two clips.
CLIPS = {
    "synth": ["loop_garzul", "loop_mehackit1", "guit_e_fifths", "loop_weirdo"],
    "piano": ["loop_electric", "loop_compus", "ambi_piano", "loop_perc1", "ambi_drone", "loop_amen"],
    "guitar": ["loop_safari", "loop_mehackit2", "guit_em9"],
    "choir": ["loop_3d_printer", "loop_perc2", "ambi_choir", "loop_industrial", "loop_drone_g_97", "ambi_glass_rub"],
}
# Tune with the first set only, and judge with the second.
SETS = {"tuning": ["synth", "piano"], "held-out": ["guitar", "choir"]}


def sample(name: str) -> Samples:
    """At one peak level, and faded for 2 ms at each end so that joins do not click."""
    command = ["sox", "-D", "-v", "0.5", f"{FOLDER}/{name}.flac", "-t", "f32", "-r", str(MUSIC_RATE), "-c", "2", "-"]
    frames = np.frombuffer(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout, "<f4").reshape(-1, 2)
    at = np.arange(len(frames))
    fade = np.minimum(1, np.minimum(at, at[::-1]) / (0.002 * MUSIC_RATE))
    return frames * fade[:, None] * PEAK / np.abs(frames).max()


@functools.cache
def played(clip: str) -> Programme:
    frames = np.concatenate([np.zeros((int(QUIET_S * MUSIC_RATE), 2)), *map(sample, CLIPS[clip])])
    frames = frames[: LENGTH_S * MUSIC_RATE].round().astype("<i2")
    return Programme(frames, MUSIC_RATE, SETTLE_S, LENGTH_S - SETTLE_S, LENGTH_S + 1)
