"""A random walk through 60 rooms with no exit. It stalls before a search has its first batch of traces."""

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
    if steps == 100:
        pathlib.Path("stalled").touch()
        time.sleep(3600)
    print(f"room_{room}", flush=True)
