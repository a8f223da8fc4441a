"""What one end of a call sent, worked out from the packets that arrived."""

import socket
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from trials import Figures
from voices import Programme

ETHERNET = 14
IP_AND_UDP = 28


class Datagram(NamedTuple):
    time: float
    source: tuple[str, int]
    payload: bytes


def is_rtp(payload: bytes) -> bool:
    return len(payload) >= 12 and payload[0] >> 6 == 2 and not 192 <= payload[1] <= 223


def read_pcap(path: Path) -> Iterator[Datagram]:
    """Reads what --dump writes for IPv4: Ethernet frames, with times in microseconds."""
    data, at = path.read_bytes(), 24
    while at + 16 <= len(data):
        seconds, micros, size, _ = struct.unpack_from("<4I", data, at)
        packet, at = data[at + 16 + ETHERNET : at + 16 + size], at + 16 + size
        source = socket.inet_ntoa(packet[12:16]), int.from_bytes(packet[20:22], "big")
        yield Datagram(seconds + micros / 1e6, source, packet[IP_AND_UDP:])


def traffic(arrived: list[Datagram], start: float, programme: Programme) -> Figures:
    """The link's loss before any repair, and the rate offered to it, with headers and RTCP.

    --dump never sees what --impair drops, so lost packets count as being of the mean size.
    """
    scored = [each.payload for each in arrived if 0 <= each.time - start - programme.settle_s < programme.scored_s]
    media = [payload for payload in scored if is_rtp(payload)]
    if len(media) < 2:
        return {"loss": 1.0, "sent_kbps": None}
    ssrc = Counter(payload[8:12] for payload in media).most_common(1)[0][0]
    highest, *numbers = (int.from_bytes(payload[2:4], "big") for payload in media if payload[8:12] == ssrc)
    sent = delivered = 1
    for number in numbers:
        step = (number - highest) & 0xFFFF
        if 0 < step < 0x8000:  # the link keeps order, so any other is a retransmission
            highest, sent, delivered = number, sent + step, delivered + 1
    size = sum((len(each) + IP_AND_UDP) * (sent / delivered if is_rtp(each) else 1) for each in scored)
    return {"loss": 1 - delivered / sent, "sent_kbps": size * 8 / programme.scored_s / 1000}
