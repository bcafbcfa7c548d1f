"""The calls that only some systems have. Each of them also does something sensible on Windows.

It is imported before NumPy starts its threads, and so imports only the standard library.
"""

import ctypes
import errno
import os
import platform
import queue
import re
import signal
import socket
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

HANGUP: int | None = getattr(signal, "SIGHUP", None)


def divert_signals() -> Callable[[], int]:
    """Return a function that waits for a stop or hangup signal. Call this before any thread starts.

    The signals are blocked in every thread. A handler is only the fallback, because SCS installs
    its own during each solve, and discards whatever arrives meanwhile.
    """
    names = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"
    numbers = {getattr(signal, name) for name in names if hasattr(signal, name)}
    if not (hasattr(signal, "pthread_sigmask") and hasattr(signal, "sigwait")):
        arrived: queue.SimpleQueue[int] = queue.SimpleQueue()
        for each in numbers:
            signal.signal(each, lambda number, _: arrived.put(number))
        return arrived.get
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    # A shell's background job starts with SIGINT ignored, and SCS would discard a pending one each
    # time that it restored that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return lambda: signal.sigwait(numbers)


def notify_systemd(state: str) -> None:
    """Send `state` without waiting. This does nothing outside a unit of `Type=notify`."""
    if (address := os.environ.get("NOTIFY_SOCKET")) and hasattr(socket, "AF_UNIX"):
        # If systemd cannot be told, its own timeouts take over.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(state.encode(), re.sub("^@", "\0", address))


@contextmanager
def c_stderr_diverted() -> Iterator[Iterable[str]]:
    """Yield the lines of a C library that starts in the block and keeps the `stderr` that it finds.

    Its writes never wait. This needs glibc, in which `stderr` is an ordinary variable.
    """
    if platform.libc_ver()[0] != "glibc":
        yield ()
        return
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    libc = ctypes.CDLL(None)
    libc.fdopen.restype = ctypes.c_void_p
    stream = ctypes.c_void_p.in_dll(libc, "stderr")
    usual, stream.value = stream.value, libc.fdopen(writing, b"w")
    try:
        yield os.fdopen(reading, errors="replace")
    finally:
        stream.value = usual


@contextmanager
def on_one_core() -> Iterator[None]:
    """Pin this thread, and any that it starts meanwhile, to one core, where the system can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def pseudo_terminal() -> Iterator[tuple[int, str]]:
    """A mock serial port: the non-blocking device end, and the name that a program opens."""
    try:
        import tty
    except ImportError:
        raise OSError("the mock board needs a pseudo-terminal, which this system lacks") from None
    far, near = os.openpty()
    try:  # the near end stays open, or the far one would fail whenever no program has the port
        tty.setraw(near)
        os.set_blocking(far, False)
        yield far, os.ttyname(near)
    finally:
        os.close(far)
        os.close(near)


def why_taken(path: str) -> str | None:
    """Why a Unix socket cannot be bound here. None if the path is free or its socket is stale."""
    try:
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            return "something that is not a socket is there"
    except OSError:
        return None  # binding will say what is wrong with the path
    if not hasattr(socket, "AF_UNIX"):
        return "a socket is there, which may be in use"
    # The probe has the wrong type on purpose: a listener never sees it, and the error differs.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        outcome = probe.connect_ex(path)
    if outcome in (errno.ECONNREFUSED, errno.ENOENT):
        return None
    return os.strerror(errno.EADDRINUSE if outcome in (0, errno.EPROTOTYPE) else outcome)


def drop_stalled_readers(listener: socket.socket, patience_s: int) -> None:
    """Have the system end the connection of a client that stops reading, where it can."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * patience_s)


def peak_memory_bytes(process_id: int) -> int | None:
    """The process's peak resident memory, or None where there is no /proc."""
    status = Path(f"/proc/{process_id}/status")
    found = re.search(rb"VmHWM:\s+(\d+)", status.read_bytes()) if status.exists() else None
    return 1024 * int(found[1]) if found else None
