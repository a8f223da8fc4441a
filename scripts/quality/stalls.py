"""Takes every core at the same random moments, as a busy hypervisor does, for a minute at most."""

import os
import random
import sys
import time

STALL_S = (0.005, 0.030)
MEAN_GAP_S = 0.5
LONGEST_S = 60


def stall(core: int, start: float, seed: int) -> None:
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(90))
    rng, moment = random.Random(seed), start
    while moment < start + LONGEST_S:
        moment += rng.expovariate(1 / MEAN_GAP_S)
        time.sleep(max(0, moment - time.monotonic()))
        moment += rng.uniform(*STALL_S)
        while time.monotonic() < moment:
            pass


def main() -> None:
    start, seed = time.monotonic(), int(sys.argv[1])
    own, *others = os.sched_getaffinity(0)
    for core in others:
        if os.fork() == 0:
            stall(core, start, seed)
            return
    stall(own, start, seed)


if __name__ == "__main__":
    main()
