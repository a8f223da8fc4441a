"""The recorded voices of whole calls. All are wideband, and come from Debian packages."""

import functools
import subprocess
import wave
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from speech import LEAD_IN_S, RATE, SPEECH, Samples, load_speech

SETTLE_S = 11  # the start of a call, which is not scored
SCORED_S = 24
CALL_S = SETTLE_S + SCORED_S + 2  # with time for the last words to arrive

# Tune with the reader only, and judge with the others.
PROMPTS = {"allison": "en_US_f_Allison", "carlo": "it_IT_m_Carlo", "june": "fr_CA_f_June"}
VOICES = ["reader", *PROMPTS]


@dataclass(frozen=True)
class Programme:
    """What the sender of a call plays. The call settles, is scored, and then has time for the end to arrive."""

    samples: Samples
    rate: int
    settle_s: int
    scored_s: int
    call_s: int

    @property
    def channels(self) -> int:
        return self.samples[0].size


def recording(voice: str) -> Samples:
    if voice == "reader":
        return load_speech(SPEECH)[int(LEAD_IN_S * RATE) :]
    path = f"/usr/share/asterisk/sounds/{PROMPTS[voice]}/demo-instruct.g722"
    command = ["ffmpeg", "-nostdin", "-v", "error", "-f", "g722", "-i", path, "-f", "s16le", "-"]
    samples = np.frombuffer(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout, "<i2").astype(float)
    return (samples * 20000 / np.abs(samples).max()).astype("<i2")


@functools.cache
def spoken(voice: str) -> Samples:
    """What the talker says. Speech runs from the start, so that rate control settles on speech."""
    samples = recording(voice)
    return np.concatenate([samples[-SETTLE_S * RATE :], samples[: SCORED_S * RATE]])


def said(voice: str) -> Programme:
    return Programme(spoken(voice), RATE, SETTLE_S, SCORED_S, CALL_S)


def write_wav(path: Path, samples: Samples, rate: int = RATE) -> None:
    """Stereo has a column for each channel."""
    with wave.open(str(path), "wb") as wav:
        wav.setparams((samples[0].size, 2, rate, 0, "NONE", ""))
        wav.writeframes(samples.astype("<i2").tobytes())


def read_channels(path: Path, rate: int) -> Samples:
    """A column for each channel."""
    with wave.open(str(path)) as wav:
        frames = np.frombuffer(wav.readframes(wav.getnframes()), "<i2").reshape(-1, wav.getnchannels())
        return resample_poly(frames.astype(float), rate, wav.getframerate())


def read_wav(path: Path) -> Samples:
    return read_channels(path, RATE).mean(axis=1)
