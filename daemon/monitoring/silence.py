"""How long the input has been silent."""

import time

from thetamle.daemon.monitoring.losses import Ledger


class Silence:
    """Warns when no frame has come for `limit_s`, counted at first from the daemon's start."""

    def __init__(self, endpoint: str, limit_s: float, ledger: Ledger) -> None:
        self._endpoint, self._limit_s, self._ledger = endpoint, limit_s, ledger
        self._reported = False
        self.last_frame_s = time.monotonic()
        ledger.metrics.data_age_seconds.set_function(lambda: self.age_s)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.last_frame_s

    @property
    def too_long(self) -> bool:
        return self.age_s > self._limit_s

    def report_change(self) -> None:
        if self.too_long == self._reported:
            return
        self._reported = not self._reported
        if self._reported:
            cause = f"no frame from {self._endpoint} for {self._limit_s:g} s; is the front end up?"
            self._ledger.incident("silence", "the input is silent", cause)
        else:
            cause = f"frames come from {self._endpoint}"
            self._ledger.relief("silence", "the input is back", cause)
