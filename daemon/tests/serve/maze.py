"""A random walk through 60 rooms. It stalls at step 900, before a run has learned its first model."""

import pathlib
import random
import sys
import time

random.seed(1)
room, steps = 0, 0
for line in sys.stdin:
    if line == "reset\n":
        room = 0
    else:
        room, steps = (room * 7 + random.randrange(4)) % 60, steps + 1
    if steps == 900:
        pathlib.Path("stalled").touch()
        time.sleep(3600)
    print(f"room_{room}", flush=True)
