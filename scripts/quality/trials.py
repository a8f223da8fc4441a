"""What a whole call is made over, and what is measured of it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Impairment:
    loss: float = 0
    burst: float | None = None
    rate: int | None = None


CASES = {
    "clean": Impairment(),
    "loss15": Impairment(loss=0.15),
    "burst10": Impairment(loss=0.10, burst=2.5),
    "burst25": Impairment(loss=0.25, burst=3),
    "rate36": Impairment(rate=36000),
}


@dataclass(frozen=True)
class Trial:
    path: str
    codec: str
    round_trip_ms: int
    case: str
    voice: str
    seed: int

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
