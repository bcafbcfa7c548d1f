"""A file's range-Doppler cells as `thetamle calibrate` needs them, with no gains applied."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Complexes, Floats, as_cube
from thetamle.core.detection.passes import Passes
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.processor import Processor
from thetamle.core.windows.history import MemoryBudget
from thetamle.daemon.cli import reading
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.samples import SampleWatch
from thetamle.daemon.files import InputFileError
from thetamle.daemon.monitoring.losses import Ledger


class UncalibratedRecording:
    """Reads the file once to survey it, and again for each call of `cubes`. Still echoes stay."""

    def __init__(self, file: Path, settings: Config) -> None:
        self._file, self._settings, self._ledger = file, settings, Ledger()
        bare = replace(settings.frontend, gain_db=None, phase_deg=None, remove_static=None)
        nominal = replace(settings, frontend=bare).front_end
        self.nominal_gains = 1 if nominal.gains is None else nominal.gains
        """The board's sign flips and the profile's gains."""
        self.front_end = replace(nominal, gains=None)
        self.raw_shape: tuple[int, ...] = ()
        self.power: Floats = np.zeros(())  # (Doppler bins, range cells), over channels and frames
        self.frames = 0
        for cube in self.cubes():
            self.power = self.power + (np.abs(cube) ** 2).sum(axis=-1)
            self.frames += 1
        if not self.frames:
            raise InputFileError(f"{file}: holds no whole frame of finite samples")
        self.scales = self.front_end.scales.for_frame(self.raw_shape)
        aperture = Aperture(cube.shape[-1], tdm_schedule=nominal.tdm_schedule(self.raw_shape))
        self.manifold = next(iter(settings.manifolds(aperture).values()))

    def cubes(self) -> Iterator[Complexes]:
        """Each frame's cells, as (Doppler bins, range cells, N)."""
        settings, ledger = self._settings, self._ledger
        chain = replace(settings.chain_settings(), front_end=self.front_end)
        processor = Processor(chain, Passes(1), MemoryBudget(0))
        watch = SampleWatch(settings, ledger, self._file.name)
        for arrival in reading.arrivals_of(self._file, settings, ledger):
            shape = arrival.frame.snapshots.shape
            settings.installation.require_channels(shape[-1])
            transformed = processor.transform(arrival.frame)
            watch.observe(transformed)
            cells = transformed.cells.snapshots.astype(np.complex128)
            if not np.isfinite(cells).all():
                ledger.drop("malformed", arrival.topic, "it has NaN or infinite samples")
                continue
            if self.raw_shape not in ((), shape):
                raise InputFileError(
                    f"{self._file}: its frames differ in shape, and so in their cells"
                )
            self.raw_shape = shape
            yield as_cube(cells)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add the file's name to a complaint about its echoes."""
        try:
            yield
        except ValueError as error:
            raise InputFileError(f"{self._file}: {error}") from None
