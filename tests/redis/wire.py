"""A Redis client that hides nothing: each reply keeps its type, and an error is a reply like any other."""

import socket
from dataclasses import dataclass

from harness import PATIENCE


@dataclass(frozen=True)
class Line:
    """A status, an error or a nil, as it was on the wire."""

    text: str


OK = Line("+OK")
QUEUED = Line("+QUEUED")
NIL_ARRAY = Line("*-1")


def encode(request):
    """A request is a list of words, or a string of words with spaces between them."""
    words = request.split() if isinstance(request, str) else request
    words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


class Client:
    def __init__(self, address):
        """`address` is a port on loopback, or the path of a Unix socket."""
        is_port = isinstance(address, int)
        self._socket = socket.socket(socket.AF_INET if is_port else socket.AF_UNIX)
        self._socket.settimeout(PATIENCE)
        try:
            self._socket.connect(("127.0.0.1", address) if is_port else str(address))
        except OSError:
            self._socket.close()
            raise
        self._input = self._socket.makefile("rb")

    def close(self):
        self._input.close()
        self._socket.close()

    def __call__(self, request):
        return self.pipeline([request])[0]

    def pipeline(self, requests):
        self.send(requests)
        return [self.receive() for _ in requests]

    def send(self, requests):
        self._socket.sendall(b"".join(map(encode, requests)))

    def receive(self):
        line = self._input.readline()
        assert line.endswith(b"\r\n"), "the server closed the connection"
        kind, rest = line[:1], line[1:-2]
        if kind in b"+-_" or line in (b"$-1\r\n", b"*-1\r\n"):
            return Line(line[:-2].decode(errors="replace"))
        if kind == b":":
            return int(rest)
        if kind == b"$":
            return self._input.read(int(rest) + 2)[:-2]
        if kind == b"%":
            return {self.receive(): self.receive() for _ in range(int(rest))}
        assert kind == b"*", line
        return [self.receive() for _ in range(int(rest))]

    def scan(self, *options):
        """All the keys of a whole scan."""
        cursor, keys = self(["SCAN", 0, *options])
        while cursor != b"0":
            cursor, page = self(["SCAN", cursor, *options])
            keys += page
        return keys
