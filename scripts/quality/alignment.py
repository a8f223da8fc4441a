"""Puts a recording of music in step with what was sent.

Zimtohrli needs this to a fraction of a millisecond: a shift of 2 ms costs 0.15, and one of 6 ms 0.75.
Slow drift is resampled away. A jump in the delay leaves as much wrong sound as the jump is long.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates, uniform_filter1d
from scipy.signal import butter, correlate, resample_poly, sosfilt

from clips import MUSIC_RATE
from scoring import overall_lag_ms
from speech import RATE, Samples

# Lags are found at RATE, and these lengths are in its samples.
PIECE = RATE // 10
REACH = RATE // 2  # of a piece's lag, on either side of the overall lag
MAX_DRIFT = PIECE // 200  # from one piece to the next: 0.5%, or 9 cents
SCALE = MUSIC_RATE // RATE

# A piece that matches perfectly earns 1.
JUMP_COST = 0.5
DRIFT_COST = 0.02  # for each sample

FADE = MUSIC_RATE // 400


class Aligned(NamedTuple):
    frames: Samples
    jumps_s: list[float]  # when the delay jumped
    drift: float  # the fastest that it slid for a second, as a ratio


def outline(frames: Samples) -> Samples:
    """Mono, without the bass that matches at many lags, or the treble that drift blurs."""
    mono = resample_poly(frames.mean(axis=1), RATE, MUSIC_RATE)
    return sosfilt(butter(2, (400, 2500), "bandpass", fs=RATE, output="sos"), mono)


def window(samples: Samples, start: int, length: int) -> Samples:
    """A slice, with silence where it lies outside."""
    at = np.arange(start, start + length)
    inside = (at >= 0) & (at < len(samples))
    out = np.zeros((length, *samples.shape[1:]))
    out[inside] = samples[at[inside]]
    return out


def matches(piece: Samples, span: Samples) -> Samples:
    """The normalised correlation at each lag. Silence matches nothing."""
    energy = np.concatenate([[0], np.cumsum(span**2)])
    both = (energy[PIECE:] - energy[:-PIECE] + PIECE) * (piece @ piece + PIECE)
    return correlate(span, piece, "valid") / np.sqrt(both)


def track(reference: Samples, heard: Samples) -> Samples:
    """The lag of each piece, along the path that matches best for the least drift and the fewest jumps."""
    lags = np.arange(2 * REACH + 1)
    total, origins = np.zeros(len(lags)), []
    for at in range(0, len(reference) - PIECE + 1, PIECE):
        best, origin = np.full(len(lags), total.max() - JUMP_COST), np.full(len(lags), total.argmax())
        for step in range(-MAX_DRIFT, MAX_DRIFT + 1):
            source = np.clip(lags + step, 0, lags[-1])
            offer = total[source] - DRIFT_COST * abs(step)
            best, origin = np.maximum(offer, best), np.where(offer > best, source, origin)
        total = best + matches(reference[at : at + PIECE], heard[at : at + PIECE + 2 * REACH])
        origins.append(origin)
    path = [total.argmax()]
    for origin in reversed(origins[1:]):
        path.append(origin[path[-1]])
    return np.array(path[::-1])


def switch_point(reference: Samples, heard: Samples, border: int, old: int, new: int) -> int:
    """Where to take up a new lag, near the border of two pieces.

    If the receiver put something in, the old lag holds until that has played. So it is scored, and not skipped.
    """
    start = border - PIECE
    before, after = ((reference[start : border + PIECE] - heard[start + lag :][: 2 * PIECE]) ** 2 for lag in (old, new))
    return start + int(np.cumsum(before - after).argmin()) + max(0, new - old)


def align(reference: Samples, heard: Samples) -> Aligned:
    """Both have a column for each channel. All channels are moved alike."""
    ref = outline(reference)
    start = overall_lag_ms(ref, outline(heard)) * RATE // 1000 - REACH
    heard = window(heard, start * SCALE, len(reference) + 2 * REACH * SCALE)
    out = outline(heard)
    lags = track(ref, out)
    jumps = [int(at) + 1 for at in np.flatnonzero(np.abs(np.diff(lags)) > MAX_DRIFT)]
    switches = [switch_point(ref, out, at * PIECE, lags[at - 1], lags[at]) * SCALE for at in jumps]
    switches = sorted(min(at, len(reference)) for at in switches)

    fine = resample_poly(heard, 2, 1, window=("kaiser", 8)).T
    frames, drift = np.zeros(reference.shape), 0.0
    stretches = zip(pairwise([0, *jumps, len(lags)]), pairwise([0, *switches, len(reference)]), strict=True)
    for (first, last), (begin, end) in stretches:
        own = uniform_filter1d(lags[first:last].astype(float), 3, mode="nearest")
        second = RATE // PIECE
        drift = max(drift, np.abs(own[second:] - own[:-second]).max(initial=0) / RATE)
        at = np.arange(begin, min(end + FADE, len(reference)))
        places = 2 * (at + SCALE * np.interp(at / SCALE / PIECE - 0.5, np.arange(first, last), own))
        if len(at):
            low, high = max(0, int(places[0]) - FADE), int(places[-1]) + FADE
            moved = np.stack([map_coordinates(each[low:high], [places - low], order=5) for each in fine], axis=1)
            frames[at] += (moved - frames[at]) * np.minimum(1, (at - begin) / FADE)[:, None]
    return Aligned(frames, [at / MUSIC_RATE for at in switches], drift)
