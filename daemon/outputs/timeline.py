"""When each frame of a stream happened, for the picture and for a file of point clouds."""


class Timeline:
    """It goes by the frames' own times, and never back.

    Where frames have no time, or their clock goes back, each frame takes one period, even a lost
    one. That is the latest period that was measured, or else `period_s`.
    """

    def __init__(self, period_s: float) -> None:
        self.elapsed_ns, self._period_ns = 0, round(1e9 * period_s)
        self._last: tuple[int, int | None] | None = None

    def advance(self, seq: int, time_ns: int | None) -> int:
        """Returns this frame's time since the first one's."""
        if self._last:
            last_seq, last_ns = self._last
            frames = max(seq - last_seq, 1)
            if time_ns is not None and last_ns is not None and time_ns > last_ns:
                self._period_ns = (time_ns - last_ns) // frames
            self.elapsed_ns += frames * self._period_ns
        self._last = seq, time_ns
        return self.elapsed_ns
