"""One limit on the work and the memory that parsing a whole file may take."""

import time

_STEP_BYTES = 128


class Budget:
    """A step is a few microseconds of work, or 128 bytes that may be kept.

    The processor's time is limited too, which covers work that no step counts, as in a library.
    """

    def __init__(self, steps: float, seconds: float) -> None:
        self._steps, self._deadline_s = steps, time.thread_time() + seconds

    def allows(self, steps: float = 1, size_bytes: int = 0) -> bool:
        """Take this from the budget, and tell whether it was there."""
        self._steps -= steps + size_bytes / _STEP_BYTES
        return self._steps >= 0 and time.thread_time() < self._deadline_s
