"""What stands between a site and its cache, on loopback: it can delay, forget, refuse and rewrite."""

import socket
import threading
from contextlib import suppress

HANG_UP = object()


def read_message(stream):
    """One RESP2 value, as it was sent and as a list of its strings."""
    line = stream.readline()
    if not line:
        raise OSError("closed")
    size = int(line[1:]) if line[:1] in b"*$" else -1
    if size < 0:
        return line, []
    if line[:1] == b"$":
        body = stream.read(size + 2)
        return line + body, [body[:-2]]
    parts = [read_message(stream) for _ in range(size)]
    return line + b"".join(raw for raw, _ in parts), [word for _, words in parts for word in words]


class Relay:
    """Passes bytes on, and calls `before_reply` ahead of each piece of an answer."""

    def __init__(self, target):
        self.target, self.before_reply = target, lambda: None
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.sockets, self.forgotten = self.listener.getsockname()[1], [], set()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.in_thread(self.accept)

    def in_thread(self, function, *arguments):
        def run():
            with suppress(OSError):
                function(*arguments)
            for each in arguments:
                with suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)

        threading.Thread(target=run, daemon=True).start()

    def accept(self):
        while True:
            client, server = self.listener.accept()[0], socket.create_connection(("127.0.0.1", self.target))
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.sockets += [client, server]
            self.in_thread(self.serve, client, server)

    def serve(self, client, server):
        self.in_thread(self.answer, client, server)
        while data := client.recv(1 << 16):
            if client not in self.forgotten:
                server.sendall(data)

    def answer(self, client, server):
        while data := server.recv(1 << 16):
            self.before_reply()
            client.sendall(data)

    def forget_connections(self):
        self.forgotten.update(self.sockets)

    def __enter__(self):
        return self

    def __exit__(self, *exc):
        for each in (self.listener, *self.sockets):
            with suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)


class RedisProxy(Relay):
    """`errors` maps a command's name, or "*", to the error that it gets or to HANG_UP."""

    def __init__(self, target, errors=()):
        self.errors, self.seen, self.rewrite = dict(errors), [], lambda reply: reply
        super().__init__(target)

    def serve(self, client, server):
        with client.makefile("rb") as requests, server.makefile("rb") as replies:
            while True:
                raw, words = read_message(requests)
                self.seen.append(name := words[0].decode().upper())
                error = self.errors.get(name, self.errors.get("*"))
                if error is HANG_UP:
                    return
                if error is None:
                    server.sendall(raw)
                client.sendall(f"-{error}\r\n".encode() if error else self.rewrite(read_message(replies)[0]))
