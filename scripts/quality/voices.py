"""The recorded voices of whole calls. All are wideband, and come from Debian packages."""

import functools
import subprocess
import wave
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


def write_wav(path: Path, samples: Samples) -> None:
    with wave.open(str(path), "wb") as wav:
        wav.setparams((1, 2, RATE, 0, "NONE", ""))
        wav.writeframes(samples.astype("<i2").tobytes())


def read_wav(path: Path) -> Samples:
    with wave.open(str(path)) as wav:
        frames = np.frombuffer(wav.readframes(wav.getnframes()), "<i2").reshape(-1, wav.getnchannels())
        return resample_poly(frames.mean(axis=1), RATE, wav.getframerate())
