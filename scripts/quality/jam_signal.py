"""The signal that scripts/jam plays, and the delay and the damage in a recording of it.

The signal is noise of a steady level, different in each channel. Concealment cannot predict it, so
concealed sound counts as damage. It is low in pitch, so lossy coding and slow resampling keep its waveform.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Sound = NDArray[np.float32]  # a row for each frame, and a column for each channel

RATE = 48000
LOOP = 1 << 19  # frames
BAND_HZ = (200, 1500)
LEVEL = 0.05  # RMS, so that a mix of eight does not clip
MAX_DELAY = 15360  # frames, or 320 ms
WINDOW = 1024  # frames in which a delay is found
BLOCK = 64  # frames that are judged whole or damaged
MIN_LIKENESS = 0.6  # of a window whose delay is believed
MAX_SLIP = 2  # frames by which resampling can move a block from its window's delay
MAX_STEP = 12  # frames. A larger change of delay between two blocks has cut or repeated sound.
MAX_ERROR = 0.2  # of a whole block, as a share of the signal's power. Coding adds 0.01, and silence is 1.
MIN_GAP = 8  # whole blocks, about 10 ms, that part two dropouts


@dataclass(frozen=True)
class Heard:
    median_ms: float
    p95_ms: float
    dropouts: int
    damaged_ms: float


@functools.cache
def loop() -> Sound:
    """Flattens the envelope of noise and filters it, in turns."""
    hertz = np.fft.fftfreq(LOOP, 1 / RATE)
    band = (hertz >= BAND_HZ[0]) & (hertz <= BAND_HZ[1])
    noise = np.exp(2j * np.pi * np.random.default_rng(1).random((2, LOOP)))
    for _ in range(4):
        noise = np.fft.ifft(np.fft.fft(noise / np.abs(noise)) * band)
    return np.ascontiguousarray(noise.real.T * LEVEL / noise.real.std(), dtype=np.float32)


def excerpt(start: int, frames: int) -> Sound:
    return loop()[np.arange(start, start + frames) % LOOP]


def find_delays(sound: Sound, start: int, window: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Returns each window's delay in frames, and its correlation with the signal at that delay.

    `start` is the frame of the loop that was played while the first frame of `sound` was recorded.
    """
    size = MAX_DELAY + window
    delays = []
    likenesses = []
    for at in range(0, len(sound) - window + 1, window):
        heard = sound[at : at + window]
        played = excerpt(start + at - MAX_DELAY, size)
        spectrum = np.fft.rfft(played, axis=0) * np.fft.rfft(heard, size, axis=0).conj()
        products = np.fft.irfft(spectrum.sum(axis=1), size)[: MAX_DELAY + 1]
        best = int(products.argmax())
        scale = np.linalg.norm(heard) * np.linalg.norm(played[best : best + window])
        delays.append(MAX_DELAY - best)
        likenesses.append(products[best] / max(float(scale), 1e-9))
    return np.array(delays), np.array(likenesses)


def fit_blocks(
    sound: Sound, start: int, windows: NDArray[np.int64], delays: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Returns each block's delay and error. It takes the best delay near those of the windows around it."""
    blocks = sound[: len(sound) // BLOCK * BLOCK].reshape(-1, BLOCK, 2)
    frames = start + np.arange(len(blocks) * BLOCK).reshape(-1, BLOCK)
    nearest = np.searchsorted(windows, np.arange(len(blocks)) * BLOCK // WINDOW)
    best_delays = np.zeros(len(blocks), dtype=np.int64)
    best_errors = np.full(len(blocks), np.inf)
    for neighbour in (0, -1, 1):
        for slip in range(-MAX_SLIP, MAX_SLIP + 1):
            tried = delays[np.clip(nearest + neighbour, 0, len(delays) - 1)] + slip
            difference = blocks - loop()[(frames - tried[:, None]) % LOOP]
            errors = np.square(difference).mean(axis=(1, 2)) / LEVEL**2
            best_delays = np.where(errors < best_errors, tried, best_delays)
            best_errors = np.minimum(errors, best_errors)
    return best_delays, best_errors


def measure(sound: Sound, start: int) -> Heard | None:
    """Returns None if the signal is not in the recording."""
    delays, likenesses = find_delays(sound, start, WINDOW)
    windows = np.flatnonzero(likenesses > MIN_LIKENESS)
    if len(windows) < len(delays) / 10:
        return None
    delays = delays[windows]
    gain = np.median([sound[at : at + WINDOW].std() for at in windows * WINDOW]) / LEVEL
    block_delays, errors = fit_blocks(sound / np.float32(gain), start, windows, delays)
    is_damaged = errors > MAX_ERROR
    is_damaged[1:] |= (np.abs(np.diff(block_delays)) > MAX_STEP) & ~is_damaged[:-1]
    damaged = np.flatnonzero(is_damaged)
    return Heard(
        median_ms=float(np.median(delays)) * 1000 / RATE,
        p95_ms=float(np.percentile(delays, 95)) * 1000 / RATE,
        dropouts=int(np.count_nonzero(np.diff(damaged, prepend=-LOOP) > MIN_GAP)),
        damaged_ms=len(damaged) * BLOCK * 1000 / RATE,
    )


def is_in_mix(sound: Sound, start: int) -> bool:
    """Whether the signal is part of the last 2 s. One player of eight correlates by 0.35, and chance by 0.17."""
    skipped = max(0, len(sound) - 2 * RATE)
    _, likenesses = find_delays(sound[skipped:], start + skipped, 4 * WINDOW)
    return bool(np.median(likenesses) > 0.23)
