"""A bare connection: commands out, replies in."""

from typing import Any

from autocache_refs.store.redis.driver import Driver, ErrorReply

Command = tuple[Any, ...]


class Wire:
    def __init__(self, driver: Driver, connection: Any, own_key: str) -> None:
        """`own_key` is any key that this site may read."""
        self.driver, self.connection, self.own_key = driver, connection, own_key
        self.hung_up = False

    def close(self) -> None:
        self.connection.disconnect()

    def write(self, commands: list[Command]) -> None:
        # The library's own packing takes longer than the server's answer.
        pack = self.driver.pack_command
        packed = [b"".join(map(pack, commands))] if pack else self.connection.pack_commands(commands)
        self.connection.send_packed_command(packed, check_health=False)

    def read(self, count: int) -> list[Any]:
        """An error reply is returned, not raised."""
        replies = []
        for _ in range(count):
            try:
                replies.append(self.connection.read_response())
            except self.driver.ResponseError as error:
                replies.append(ErrorReply.of(error))
        return replies

    def ask(self, *commands: Command) -> list[Any]:
        self.write(list(commands))
        return self.read(len(commands))

    def probe(self, *commands: Command) -> list[Any]:
        """Ask what a server may not support. Raises if it cannot tell just now.

        Some proxies refuse a command by hanging up. That is believed if it happens twice, with an
        answer to a plain command in between.
        """
        for _ in range(2):
            try:
                replies = self.ask(*commands)
            except self.driver.ConnectionError as error:
                if type(error) is not self.driver.ConnectionError:  # loading, or a wrong password
                    raise
                self.close()
                self.ask(("GET", self.own_key))
                continue
            for reply in replies:
                if isinstance(reply, ErrorReply) and reply.is_passing:
                    raise reply
            return replies
        self.hung_up = True
        return [ErrorReply("The server hung up.") for _ in commands]
