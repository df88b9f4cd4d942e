"""A real Mosquitto behind a TCP relay that adds one fault, with a known probability.

crash         kills Mosquitto when a connection with a will has subscribed, and then sends its first
              retained message
cut           closes that connection instead
lose-message  drops a message on its way to a subscriber
lose-will     drops a message on the topic `will`
repeat        delivers a message twice
mute          drops a SUBACK
"""

import argparse
import contextlib
import io
import os
import random
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator

CONNECT, PUBLISH, SUBSCRIBE, SUBACK = 1, 3, 8, 9
RETAIN_FLAG, WILL_FLAG = 0x01, 0x04
CONNECT_FLAGS_OFFSET = 7
LOOPBACK = "127.0.0.1"


class Packet:
    def __init__(self, header: bytes, body: bytes) -> None:
        self.kind, self.flags = header[0] >> 4, header[0] & 0x0F
        self.body, self.encoded = body, header + body

    def is_will(self) -> bool:
        topic_length = int.from_bytes(self.body[:2], "big")
        return self.body[2 : 2 + topic_length].endswith(b"/will")


def packets(stream: io.BufferedIOBase) -> Iterator[Packet]:
    while header := stream.read(1):
        length = shift = 0
        while byte := stream.read(1):
            header += byte
            length |= (byte[0] & 0x7F) << shift
            shift += 7
            if byte[0] < 0x80:
                break
        yield Packet(header, stream.read(length))


class Fault:
    def __init__(self, name: str, probability: float, draws: str | None) -> None:
        self.name, self.probability, self.draws = name, probability, draws

    def occurs(self) -> bool:
        if self.draws is None:
            return random.random() < self.probability
        # Each draw adds a byte to the file. The file's length seeds the draw, and survives a restart.
        with open(self.draws, "ab") as counter:
            counter.write(b".")
            return random.Random(counter.tell()).random() < self.probability


class Relay:
    """One client's connection. `to_broker` and `to_client` say how many copies of a packet to pass on."""

    def __init__(self, client: socket.socket, port: int, broker: subprocess.Popen[bytes], fault: Fault):
        self.client, self.broker, self.fault = client, broker, fault
        self.upstream = socket.create_connection((LOOPBACK, port))
        self.stages_seen = 0

    def run(self) -> None:
        with self.client, self.upstream:
            downstream = threading.Thread(target=forward, args=(self.upstream, self.client, self.to_client))
            downstream.start()
            forward(self.client, self.upstream, self.to_broker)
            downstream.join()

    def completes_sequence(self, packet: Packet) -> bool:
        """Whether `packet` is the last of: a connection with a will, a subscription, a retained message."""
        stages = [
            packet.kind == CONNECT and packet.body[CONNECT_FLAGS_OFFSET] & WILL_FLAG,
            packet.kind == SUBSCRIBE,
            packet.kind == PUBLISH and packet.flags & RETAIN_FLAG,
        ]
        if self.stages_seen == len(stages) or not stages[self.stages_seen]:
            return False
        self.stages_seen += 1
        return self.stages_seen == len(stages)

    def to_broker(self, packet: Packet) -> int:
        if self.fault.name in ("crash", "cut") and self.completes_sequence(packet) and self.fault.occurs():
            if self.fault.name == "cut":
                raise ConnectionAbortedError
            print("killing Mosquitto: a will, a subscription, then a retained message", flush=True)
            self.broker.kill()
            os._exit(1)
        return 1

    def to_client(self, packet: Packet) -> int:
        applies = {
            "lose-message": packet.kind == PUBLISH and not packet.is_will(),
            "lose-will": packet.kind == PUBLISH and packet.is_will(),
            "repeat": packet.kind == PUBLISH,
            "mute": packet.kind == SUBACK,
        }
        if applies.get(self.fault.name) and self.fault.occurs():
            return 2 if self.fault.name == "repeat" else 0
        return 1


def forward(source: socket.socket, sink: socket.socket, copies: Callable[[Packet], int]) -> None:
    with contextlib.suppress(OSError), source.makefile("rb") as stream:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for packet in packets(stream):
            sink.sendall(packet.encoded * copies(packet))
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def start_mosquitto() -> tuple[subprocess.Popen[bytes], int]:
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    broker = subprocess.Popen([os.path.join(os.path.dirname(__file__), "mosquitto.sh"), str(port)])
    while broker.poll() is None:
        with contextlib.suppress(ConnectionRefusedError), socket.create_connection((LOOPBACK, port)):
            return broker, port
        time.sleep(0.001)
    sys.exit(broker.returncode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("port", type=int)
    parser.add_argument("fault", choices=["crash", "cut", "lose-message", "lose-will", "repeat", "mute"])
    parser.add_argument("probability", type=float)
    parser.add_argument(
        "--draws",
        default=os.environ.get("FAULTY_BROKER_DRAWS"),
        help="a file that counts the random draws, which makes them repeatable across restarts",
    )
    arguments = parser.parse_args()
    fault = Fault(arguments.fault, arguments.probability, arguments.draws)

    broker, port = start_mosquitto()
    try:
        with socket.create_server((LOOPBACK, arguments.port)) as server:
            while True:
                relay = Relay(server.accept()[0], port, broker, fault)
                threading.Thread(target=relay.run, daemon=True).start()
    finally:
        broker.kill()


if __name__ == "__main__":
    main()
