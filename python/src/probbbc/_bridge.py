"""Connects probbbc's `process` target to an object in this process, by way of `_relay.py`."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ._result import BAD_INPUT, Error

__tracebackhide__ = True

# How often the wait for a relay checks whether the run has ended.
POLL_SECONDS = 0.05
# An object that has caught the interruption gets this long to clean up, and is then interrupted again.
REPEAT_SECONDS = 1.0


class CallTimedOut(BaseException):
    """Raised inside a call that probbbc has given up on. `except Exception` does not catch it."""


class Bridge:
    """Calls `answer` on the main thread for each request.

    probbbc keeps the time. When an answer is late it kills the relay and starts another. A thread notices
    the relay's end, and interrupts the call with a signal, which also ends a sleep or a blocking read.
    """

    def __init__(self, folder: Path, answer: Callable[[str], str]) -> None:
        if threading.current_thread() is not threading.main_thread():
            raise Error("run an object from the main thread, where a hang can be interrupted", BAD_INPUT)
        self._address = str(folder / "socket")
        self._answer = answer
        self._is_calling = False
        self._has_relay_ended = False
        # -I and -S keep the user's environment and packages out of the relay, and make it start faster.
        self.command = [sys.executable, "-I", "-S", str(Path(__file__).with_name("_relay.py")), self._address]

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Enter this before probbbc starts."""
        with socket.socket(socket.AF_UNIX) as self._listener:
            try:
                self._listener.bind(self._address)
            except OSError as error:
                raise Error(
                    f"cannot listen on {self._address}: {error}; set TMPDIR to a short path"
                ) from None
            self._listener.listen()
            self._listener.settimeout(POLL_SECONDS)
            # Few programs use SIGURG, and one that arrives after the handler is gone is ignored.
            earlier_handler = signal.signal(signal.SIGURG, self._interrupt)
            try:
                yield
            finally:
                signal.signal(signal.SIGURG, earlier_handler or signal.SIG_DFL)

    def serve(self, is_running: Callable[[], bool], stop: Callable[[], None]) -> None:
        """Serves one relay after another while the run `is_running`. Calls `stop` before an error leaves."""
        while is_running():
            try:
                relay, _ = self._listener.accept()
            except TimeoutError:
                continue
            with relay, contextlib.ExitStack() as pipes:
                try:
                    self._serve_relay(relay, pipes)
                except BaseException:
                    # With the pipes closed first, the run would record that the target had exited.
                    stop()
                    raise

    def _serve_relay(self, relay: socket.socket, pipes: contextlib.ExitStack) -> None:
        relay.settimeout(None)
        _, descriptors, _, _ = socket.recv_fds(relay, 1, 2)
        if not descriptors:
            return
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        requests = pipes.enter_context(open(descriptors[0], "rb"))
        replies = pipes.enter_context(open(descriptors[1], "wb", buffering=0))
        pipes.enter_context(self._watching(relay))
        with contextlib.suppress(BrokenPipeError):
            for request in requests:
                reply = self._call(request.decode().removesuffix("\n"))
                if reply is None:
                    return
                replies.write(f"{reply}\n".encode(errors="backslashreplace"))

    def _call(self, request: str) -> str | None:
        """The reply, or None if probbbc no longer waits for one."""
        try:
            try:
                self._is_calling = True
                return None if self._has_relay_ended else self._answer(request)
            finally:
                self._is_calling = False
        except CallTimedOut:
            self._is_calling = False
            return None

    def _interrupt(self, *_: object) -> None:
        if self._is_calling and self._has_relay_ended:
            raise CallTimedOut

    @contextlib.contextmanager
    def _watching(self, relay: socket.socket) -> Iterator[None]:
        """Interrupts the main thread's call once the relay has ended."""
        main_thread, done = threading.get_ident(), threading.Event()

        def watch() -> None:
            with contextlib.suppress(OSError):
                relay.recv(1)
            self._has_relay_ended = True
            while not done.is_set():
                signal.pthread_kill(main_thread, signal.SIGURG)
                done.wait(REPEAT_SECONDS)

        self._has_relay_ended = False
        watcher = threading.Thread(target=watch, name="probbbc relay watcher", daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            with contextlib.suppress(OSError):
                relay.shutdown(socket.SHUT_RDWR)
            watcher.join()
