"""The speech that is sent, as samples and as packets."""

import ctypes
import glob
import struct
import subprocess
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from networks import PACKET_S

RATE = 16000  # of the reference and of the recordings
LEAD_IN_S = 3.0  # faint noise before the speech: receivers open their devices
SPEECH = "/usr/share/pocketsphinx/test/data/librivox/*.wav"
OPUS_PT = 111

Samples = NDArray[Any]


def sox(inputs: list[str], output_format: str, data: bytes | None = None) -> bytes:
    command = ["sox", "-D", *inputs, *output_format.split(), "-c", "1", "-"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def load_speech(pattern: str) -> Samples:
    files = sorted(glob.glob(pattern)) or sys.exit(f"no speech at {pattern}")
    speech = np.frombuffer(sox(files, f"-t s16 -r {RATE}"), "<i2").astype(float)
    speech *= 20000 / np.abs(speech).max()
    hiss = np.random.default_rng(0).normal(0, 20, int(LEAD_IN_S * RATE))
    return np.concatenate([hiss, speech, hiss[: RATE // 2]]).astype("<i2")


def encode(codec: str, samples: Samples) -> tuple[int, int, list[bytes]]:
    """Returns the payload type, RTP ticks per packet, and the payloads."""
    if codec == "pcmu":
        data = sox(["-t", "s16", "-r", str(RATE), "-c", "1", "-"], "-t ul -r 8000", samples.tobytes())
        return 0, 160, [data[i : i + 160] for i in range(0, len(data) - 159, 160)]
    opus = ctypes.CDLL("libopus.so.0")
    opus.opus_encoder_create.restype = ctypes.c_void_p
    encoder = ctypes.c_void_p(opus.opus_encoder_create(RATE, 1, 2048, ctypes.byref(ctypes.c_int())))
    for request, value in ((4002, 32000), (4012, 1), (4014, 10)):  # bitrate, in-band FEC, expected loss
        opus.opus_encoder_ctl(encoder, request, value)
    step, out, payloads = int(RATE * PACKET_S), ctypes.create_string_buffer(1500), []
    for i in range(0, len(samples) - step + 1, step):
        size = opus.opus_encode(encoder, samples[i : i + step].tobytes(), step, out, len(out))
        payloads.append(out.raw[:size])
    return OPUS_PT, 960, payloads


def header(payload_type: int, ticks: int, index: int) -> bytes:
    """An RTP header up to its SSRC."""
    return struct.pack("!BBHI", 0x80, payload_type, (1000 + index) & 0xFFFF, 50000 + index * ticks)
