"""Checks the scoring of music on known codings and faults. It makes no calls.

Run it as: target/listen/bin/python -B scripts/quality/music_check.py [CLIP...]
"""

import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from scipy.signal import resample

from clips import CLIPS, MUSIC_RATE, played
from music import score_frames
from speech import Samples

GAP = MUSIC_RATE // 25
FAULTS = np.array([7.13, 10.47, 13.81, 17.29]) * MUSIC_RATE


def through_opus(frames: Samples) -> Samples:
    ffmpeg, raw = ["ffmpeg", "-v", "error"], ["-f", "s16le", "-ar", str(MUSIC_RATE), "-ac", "2"]
    data = frames.tobytes()
    for options in [*raw, "-i", "-", "-c:a", "libopus", "-b:a", "128k", "-f", "ogg"], ["-i", "-", *raw]:
        data = subprocess.run([*ffmpeg, *options, "-"], input=data, stdout=subprocess.PIPE, check=True).stdout
    return np.frombuffer(data, "<i2").reshape(-1, 2)


def versions(frames: Samples) -> Iterator[tuple[str, Samples, float, float]]:
    """Each with the least and the most that it should score."""
    starts = FAULTS.astype(int)
    gaps = (starts[:, None] + np.arange(GAP)).ravel()
    holed = frames.copy()
    holed[gaps] = 0
    yield "late", np.pad(frames, ((12346, 0), (0, 0))), 4.99, 5
    yield "Opus at 128 kbit/s", through_opus(frames), 4.9, 5
    yield "downmix", frames.mean(axis=1, keepdims=True), 3, 4.7
    yield "slower by 0.2%", resample(frames, len(frames) * 501 // 500), 4.97, 5
    yield "40 ms silenced, 4 times", holed, 1, 4.8
    yield "40 ms of silence put in, 4 times", np.insert(frames, np.repeat(starts, GAP), 0, axis=0), 1, 4.8
    yield "40 ms cut out, 4 times", np.delete(frames, gaps, axis=0), 1, 4.95


def main() -> None:
    wrong = 0
    for clip in sys.argv[1:] or CLIPS:
        for name, heard, least, most in versions(played(clip).samples):
            figures = score_frames(played(clip), heard.astype(float))
            is_right = least <= round(figures["mos"] or 0, 3) <= most
            wrong += not is_right
            shown = ", ".join(f"{key} {value:.4g}" for key, value in figures.items())
            print(f"{clip}, {name}: {shown}{'' if is_right else ', OUT OF RANGE'}", flush=True)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
