"""Network models. Each yields one delay in seconds per packet, or None for a loss."""

from collections.abc import Iterator
from random import Random

PACKET_S = 0.02

Delays = Iterator[float | None]


def lan(rng: Random) -> Delays:
    while True:
        yield rng.uniform(0, 0.002)


def lossy(rng: Random) -> Delays:
    """5% independent loss, little jitter."""
    while True:
        yield None if rng.random() < 0.05 else rng.uniform(0, 0.004)


def bursty(rng: Random) -> Delays:
    """10% loss in bursts of 2.5 packets on average (Gilbert model)."""
    bad = False
    while True:
        bad = rng.random() < (0.6 if bad else 0.0444)
        yield None if bad else rng.uniform(0, 0.004)


def wifi(rng: Random) -> Delays:
    """1% loss; a stall of 60-160 ms every 3 s on average, then the queue drains in order."""
    held = 0.0
    while True:
        held = max(held - PACKET_S, rng.expovariate(1 / 0.005))
        if rng.random() < PACKET_S / 3:
            held = rng.uniform(0.06, 0.16)
        yield None if rng.random() < 0.01 else held


def mobile(rng: Random) -> Delays:
    """2% loss; independent gamma-distributed delay (mean 30 ms), so packets reorder."""
    while True:
        yield None if rng.random() < 0.02 else rng.gammavariate(2, 0.015)


NETWORKS = {model.__name__: model for model in (lan, lossy, bursty, wifi, mobile)}


def arrivals(network: str, seed: int, count: int) -> list[tuple[float, int]]:
    """When each packet that is not lost arrives, and its index."""
    delays = zip(range(count), NETWORKS[network](Random(seed)), strict=False)
    return sorted(((i + 1) * PACKET_S + delay, i) for i, delay in delays if delay is not None)
