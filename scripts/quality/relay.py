"""A UDP relay over the link that --impair emulates (src/io/impair.rs)."""

import asyncio
import socket
import time

from traffic import IP_AND_UDP, Datagram, is_rtp
from trials import CASES, Impairment, Trial

MAX_QUEUE_S = 0.2


class Link:
    def __init__(self, impairment: Impairment, delay_s: float, seed: int) -> None:
        self.impairment, self.delay_s, self.state = impairment, delay_s, seed
        self.losing = False
        self.busy_until = 0.0

    def random(self) -> float:
        """The generator of the fastrand crate, so that a seed loses the same packets as in conf."""
        self.state = (self.state + 0x2D358DCCAA6C78A5) % 2**64
        high, low = divmod(self.state * (self.state ^ 0x8BB84B93962EACC9), 2**64)
        return (high ^ low) / 2**64

    def loses(self) -> bool:
        loss, burst = self.impairment.loss, self.impairment.burst
        odds = loss if burst is None else 1 - 1 / burst if self.losing else loss / (burst * (1 - loss))
        self.losing = self.random() < odds
        if not self.losing:
            self.random()  # conf draws for a duplicate
            self.random()  # and for jitter
        return self.losing

    def arrival(self, now: float, payload: bytes) -> float | None:
        """When a packet arrives, if it does. RTCP, STUN and DTLS queue, but are never lost."""
        if is_rtp(payload) and self.busy_until - now > MAX_QUEUE_S:
            return None
        if self.impairment.rate:
            now = self.busy_until = max(self.busy_until, now) + 8 * (len(payload) + IP_AND_UDP) / self.impairment.rate
        return None if is_rtp(payload) and self.loses() else now + self.delay_s


class Side:
    """The port that one peer talks to. It learns the peer's address from the first packet."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.port: int = self.socket.getsockname()[1]
        self.peer: tuple[str, int] | None = None
        self.delivered: list[Datagram] = []

    def forward(self, link: Link, other: "Side") -> None:
        payload, source = self.socket.recvfrom(2048)
        self.peer = self.peer or source
        loop = asyncio.get_running_loop()
        if source == self.peer and (arrival := link.arrival(loop.time(), payload)) is not None:
            loop.call_at(arrival, other.deliver, source, payload)

    def deliver(self, source: tuple[str, int], payload: bytes) -> None:
        if self.peer:
            self.socket.sendto(payload, self.peer)
            self.delivered.append(Datagram(time.time(), source, payload))


class Relay:
    def __init__(self, trial: Trial) -> None:
        self.talker, self.listener = Side(), Side()
        ways = (self.talker, self.listener), (self.listener, self.talker)
        for (side, other), seed in zip(ways, trial.link_seeds, strict=True):
            link = Link(CASES[trial.case], trial.round_trip_ms / 2000, seed)
            asyncio.get_running_loop().add_reader(side.socket, side.forward, link, other)
