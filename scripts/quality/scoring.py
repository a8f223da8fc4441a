"""How good a recording sounds (PESQ, ITU-T P.862), and how late it is."""

import numpy as np
from pesq import NoUtterancesError, pesq
from scipy.signal import correlate, oaconvolve, resample_poly

from speech import LEAD_IN_S, RATE, Samples

Score = dict[str, float | None]


def envelope(samples: Samples) -> Samples:
    """Loudness in steps of one millisecond."""
    power = oaconvolve(samples**2, np.hanning(RATE // 50), "same")[:: RATE // 1000]
    return np.sqrt(np.maximum(power, 0))


def overall_lag_ms(reference: Samples, heard: Samples) -> int:
    """Roughly where the reference begins in the recording."""
    ref, out = envelope(reference.astype(float)), envelope(heard)
    return int(correlate(out - out.mean(), ref - ref.mean()).argmax()) - len(ref) + 1


def delays_ms(reference: Samples, heard: Samples) -> list[int]:
    """The delay of each second of speech that can be found in the recording."""
    ref, out, found = envelope(reference), envelope(heard), []
    for at in range(int(LEAD_IN_S * 1000), len(ref) - 1500, 500):
        piece, span = ref[at : at + 1000] - ref[at : at + 1000].mean(), out[at : at + 2000]
        if len(span) < 2000:
            break
        window = np.ones(1000)
        spread = correlate(span**2, window, "valid") - correlate(span, window, "valid") ** 2 / 1000
        match = correlate(span, piece, "valid") / (np.sqrt(np.maximum(spread, 1) * (piece**2).sum()))
        if match.max() > 0.7:
            found.append(int(match.argmax()))
    return found


def score(codec: str, reference: Samples, heard: Samples) -> Score:
    """PESQ and delay, or None for both if the receiver fell silent for seconds."""
    reference = reference.astype(float)
    heard = np.pad(heard, (0, max(0, len(reference) + 2 * RATE - len(heard))))
    delays = delays_ms(reference, heard)
    if len(delays) < 5:
        return {"pesq": None, "delay_ms": None}
    heard, scores, step = heard[int(np.median(delays)) * RATE // 1000 :], [], 8 * RATE
    for at in range(int(LEAD_IN_S * RATE), len(reference) - step // 2, step):
        pair = reference[at : at + step], heard[at : min(at + step, len(reference))]
        try:
            scores.append(
                pesq(8000, *(resample_poly(x, 1, 2) for x in pair), "nb")
                if band(codec) == "narrowband"
                else pesq(RATE, *pair, "wb")
            )
        except (NoUtterancesError, ValueError):  # nothing but silence was heard
            return {"pesq": None, "delay_ms": None}
    return {"pesq": round(float(np.mean(scores)), 2), "delay_ms": round(float(np.mean(delays)))}


def band(codec: str) -> str:
    """The scale that a codec is scored on. Scores on different scales must not be averaged."""
    return "narrowband" if codec == "pcmu" else "wideband"


def score_call(codec: str, reference: Samples, heard: Samples, skip_s: float) -> float:
    """PESQ after the first `skip_s`, wherever the recording begins. One that fell silent has the worst score."""
    lag_ms = overall_lag_ms(reference, heard)
    # `score` skips a lead-in, and looks for delays of 0 to 1 s.
    start = int((skip_s - LEAD_IN_S) * RATE)
    heard = heard[max(0, start + (lag_ms - 500) * RATE // 1000) :]
    return score(codec, reference[start:], heard)["pesq"] or 1.0
