"""A gateway with a bug, behind probbbc's line protocol.

It reads `reset` or `step INPUT`, a line each, and answers each with one line: the propositions
that now hold. Print anything else to standard error, which goes to the run's log.
"""

import random
import sys

# Seeded once, so that a run can be repeated. Seeding at each reset would give every trace the same draws.
generator = random.Random(1)


class Gateway:
    def __init__(self) -> None:
        self.state = "offline"
        self.has_backlog = False

    def step(self, name: str) -> str:
        match self.state, name:
            case "offline", "connect":
                # The bug: the backlog is sent before the connection is ready.
                self.state = "crash" if self.has_backlog and generator.random() < 0.4 else "online"
                self.has_backlog = False
            case "offline", "send":
                return "offline refused"
            case "online", "send":
                self.has_backlog = generator.random() < 0.3
                return "online queued" if self.has_backlog else "online ack"
            case "online", "disconnect":
                self.state = "offline"
        return self.state


def main() -> None:
    gateway = Gateway()
    for line in sys.stdin:
        request = line.strip()
        if request == "reset":
            gateway = Gateway()
            reply = gateway.state
        else:
            reply = gateway.step(request.removeprefix("step "))
        # Without the flush, the reply would wait in a buffer until the step times out.
        print(reply, flush=True)


if __name__ == "__main__":
    main()
