"""What a whole call is made over, and what is measured of it."""

from dataclasses import dataclass
from pathlib import Path

from clips import CLIPS, played
from voices import Programme, said


@dataclass(frozen=True)
class Impairment:
    loss: float = 0
    burst: float | None = None
    rate: int | None = None


SPEECH_CASES = {
    "clean": Impairment(),
    "loss15": Impairment(loss=0.15),
    "burst10": Impairment(loss=0.10, burst=2.5),
    "burst25": Impairment(loss=0.25, burst=3),
    "rate36": Impairment(rate=36000),
}
CASES = {**SPEECH_CASES, "burst5": Impairment(loss=0.05, burst=2)}


@dataclass(frozen=True)
class Trial:
    path: str
    codec: str
    round_trip_ms: int
    case: str
    voice: str  # or a clip of music
    seed: int

    @property
    def is_music(self) -> bool:
        return self.voice in CLIPS

    @property
    def programme(self) -> Programme:
        return played(self.voice) if self.is_music else said(self.voice)

    @property
    def link_seeds(self) -> tuple[int, int]:
        """Towards the listener, and back. They differ, or both ways would lose at the same moments."""
        return self.seed, self.seed + 1000

    def folder(self, root: Path) -> Path:
        folder = root / f"{self.path}-{self.codec}-{self.round_trip_ms}-{self.case}-{self.voice}-{self.seed}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder


# By name: pesq, target_ms, buffer_ms, loss, concealed and sent_kbps. None where there is no figure.
Figures = dict[str, float | None]
