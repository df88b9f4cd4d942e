"""The channel to the daemon: its address, TLS, the token, and what its errors mean."""

import contextlib
import ipaddress
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import grpc

from ._result import BAD_INPUT, FAILURE, Error
from ._spec import FilePath, read_text
from .v1.probbbc_pb2_grpc import RunServiceStub

# This also keeps the token, an argument here, out of a failed test's report.
__tracebackhide__ = True

DEFAULT_SERVER = "127.0.0.1:7323"
# Well above the time for which the daemon holds an answer back.
CALL_SECONDS = 60.0
CHANNEL_OPTIONS = [
    # A result can hold a trace of the greatest length.
    ("grpc.max_receive_message_length", 64 << 20),
    # A daemon that answers no ping is taken for lost, also while a queued run sends nothing.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # A daemon that has restarted is found again within a second.
    ("grpc.max_reconnect_backoff_ms", 1_000),
    # Like the command line, go straight to the daemon whatever `https_proxy` says.
    ("grpc.enable_http_proxy", 0),
    # Otherwise a new client would inherit the failed connection of an earlier one.
    ("grpc.use_local_subchannel_pool", 1),
]
LOST = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNKNOWN, grpc.StatusCode.CANCELLED)
REFUSED = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.OUT_OF_RANGE,
    grpc.StatusCode.UNAUTHENTICATED,
)


class Connection:
    """Connects at the first call, and again after a lost connection."""

    def __init__(
        self, server: str | None, token: str | None, token_file: FilePath | None, ca: FilePath | None
    ) -> None:
        server = (server or os.environ.get("PROBBBC_SERVER") or DEFAULT_SERVER).strip()
        self._ca = ca or os.environ.get("PROBBBC_CA")
        parts = re.fullmatch(r"(https?://)?((\[[^]]+]|[^\s:/]+):\d{1,5})/*", server)
        if parts is None:
            raise Error(f"{server!r} is no address; write HOST:PORT, such as {DEFAULT_SERVER}", BAD_INPUT)
        scheme, self.address, host = parts.groups()
        if scheme == "https://" and not self._ca:
            raise Error("TLS needs the certificate to trust; give it with `ca` or PROBBBC_CA", BAD_INPUT)
        self._metadata = _metadata(token, token_file)
        if self._metadata and not self._ca and not _is_loopback(host.strip("[]")):
            warnings.warn(f"the token goes to {host} unencrypted; use TLS, with `ca`", stacklevel=3)
        # Without the scheme, gRPC would read a host that is called `unix` or `dns` as one.
        name = f"dns:///{self.address}"
        if self._ca:
            self._channel = grpc.secure_channel(name, _credentials(self._ca), CHANNEL_OPTIONS)
        else:
            self._channel = grpc.insecure_channel(name, CHANNEL_OPTIONS)
        self._stub: Any = RunServiceStub(self._channel)

    def close(self) -> None:
        self._channel.close()

    def call(self, method: str, request: object, timeout: float | None = CALL_SECONDS) -> Any:
        """The response of a call, or its stream of responses."""
        return getattr(self._stub, method)(request, metadata=self._metadata, timeout=timeout)

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turns gRPC's errors into `Error`."""
        try:
            yield
        except grpc.RpcError as error:
            code, details = error.code(), error.details() or ""
            if code not in (*LOST, grpc.StatusCode.DEADLINE_EXCEEDED):
                raise Error(details or code.name, BAD_INPUT if code in REFUSED else FAILURE) from None
            tls = "with a certificate that `ca` vouches for" if self._ca else "without TLS (or give `ca`)"
            remedy = f"check that `probbbc serve` listens there, {tls}"
            raise Error(f"no answer from the daemon at {self.address}: {details}; {remedy}") from None


def _metadata(token: str | None, token_file: FilePath | None) -> tuple[tuple[str, str], ...]:
    if token is not None and token_file is not None:
        raise Error("give `token` or `token_file`, not both", BAD_INPUT)
    source, text = ("`token`", token) if token_file is None else (str(token_file), read_text(token_file))
    if text is None:
        source, text = "PROBBBC_TOKEN", os.environ.get("PROBBBC_TOKEN")
        if not text:
            return ()
    if not re.fullmatch(r"[!-~]+", text.strip()):
        raise Error(f"{source}: a token is one word in ASCII", BAD_INPUT)
    return (("authorization", f"Bearer {text.strip()}"),)


def _credentials(ca: FilePath) -> grpc.ChannelCredentials:
    pem = read_text(ca)
    # Given no certificate, gRPC would fall back on the public authorities.
    if "-----BEGIN CERTIFICATE-----" not in pem:
        raise Error(f"{ca} holds no certificate; give one in PEM", BAD_INPUT)
    return grpc.ssl_channel_credentials(pem.encode())


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
