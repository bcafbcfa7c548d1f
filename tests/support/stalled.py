"""Commands whose standard output and standard error are a pipe that is full."""

import os
from contextlib import suppress

from support.processes import Command, Daemon, free_endpoint, get, overriding, wait_for

_REDIRECT = """
import os, sys
for number in 1, 2:
    os.dup2(os.open({path!r}, os.O_WRONLY), number)
sys.stdout, sys.stderr = (open(number, "w", buffering=1, closefd=False) for number in (1, 2))
"""


class Stalled(Command):
    def __init__(self, folder, *arguments, prelude=""):
        os.mkfifo(path := str(folder / "pipe"))
        self.reader = os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", 0)
        self._text, filler = b"", os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            while True:
                os.write(filler, b"\n" * 4096)
        os.close(filler)
        Command.__init__(self, *arguments, prelude=_REDIRECT.format(path=path) + prelude)

    def read(self):
        """All that the command has written. Reading it ends the stall."""
        self._text += self.reader.readall() or b""
        return self._text.decode().lstrip("\n")

    def __exit__(self, *_):
        super().__exit__()
        self.reader.close()


class StalledDaemon(Stalled, Daemon):
    """Its addresses are chosen beforehand, since its log cannot give them."""

    def __init__(self, folder, *settings, **options):
        self.input_endpoint, self.output_endpoint = free_endpoint(), free_endpoint()
        self.url = free_endpoint().replace("tcp", "http")
        ports = (
            f"input.endpoint={self.input_endpoint}",
            f"output.endpoint={self.output_endpoint}",
            f"http.listen={self.url.removeprefix('http://')}",
        )
        flags = overriding(*ports, "input.bind=true", "input.silence_s=inf", *settings)
        super().__init__(folder, "run", *flags, **options)

    def ready(self):
        def is_ready():
            with suppress(OSError):
                return get(f"{self.url}/readyz")[0] == 200

        wait_for(is_ready)
        return self
