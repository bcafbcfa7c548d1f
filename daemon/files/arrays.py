"""From the arrays in a file to frames: which array, and how its numbers become samples."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes, as_cube
from thetamle.core.frontend.codes import as_complex, as_signed, wrapped_bits
from thetamle.core.messages import Frame
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics import file_axes
from thetamle.daemon.diagnostics.sample_order import MOST_SAMPLES, sharpest
from thetamle.daemon.files.arrangement import Arrangement, MisfitError, arrange
from thetamle.daemon.parsing.variables import Variable, listing
from thetamle.daemon.ti.adc_layout import WORD, Layout
from thetamle.daemon.transport.events import Entry, Incident, Lost, Received

_log = logging.getLogger(__name__)


class Converter:
    """Use one converter for all of a file's frames, since it learns what unsigned codes mean."""

    def __init__(self, has_iq_axis: bool, q_first: bool = False) -> None:
        self._has_iq_axis, self._q_first = has_iq_axis, q_first
        self._bits: int | None = None  # the word length, if the codes are two's complement
        self._zero: float | None = None  # the code for zero, if they are offset binary

    def __call__(self, values: Array) -> Complexes:
        if values.dtype.names:
            parts = np.stack([values["real"], values["imag"]], axis=-1)
        elif self._has_iq_axis:
            parts = values[..., ::-1] if self._q_first else values
        elif values.dtype.kind == "u":
            return as_complex(self._floats(values))
        else:
            return as_complex(values)
        floats = self._floats(parts)
        return floats.view(np.result_type(floats, np.complex64))[..., 0]

    def _floats(self, values: Array) -> Array:
        single = np.can_cast(values.dtype, np.float32)
        floats: Array = np.array(values, np.float32 if single else np.float64, order="C")
        if values.dtype.kind != "u" or not floats.any():
            return floats
        if self._bits is None and (bits := wrapped_bits(floats.ravel())):
            self._bits = bits
            _log.info("its unsigned numbers are taken for signed codes of %d bits", bits)
        if self._bits:
            return as_signed(floats, self._bits)
        if self._zero is None:
            self._zero = 2.0 ** round(np.log2(floats.mean(dtype=float)))
            _log.info("its unsigned numbers are taken for codes whose zero is %d", self._zero)
        return floats - self._zero


class Reading(NamedTuple):
    arrangement: Arrangement
    convert: Callable[[Array], Complexes]

    def frame(self, seq: int) -> Complexes:
        """Read one frame, as (pulses, cells, N) or (cells, N)."""
        return self.convert(self.arrangement.frame(seq))


def read(variables: Sequence[Variable], config: Config, topic: str) -> Iterator[Entry]:
    variable = choose(variables, config)
    reading = reading_of(variable, variables, config)
    if variable.name and config.file.variable is None and len(variables) > 1:
        _log.info("array in the file: %s", variable)
    count = reading.arrangement.length("frame")
    for seq in range(count):
        samples = reading.frame(seq)
        if seq == 0 and (cure := _order_advice(variable, config, samples)):
            event = "the echoes are far sharper in the other order of lengths"
            yield Entry(Incident("axis_order", event, cure, topic), 0)
        if seq == 0 and file_axes.only_happens_to_fit(variable, config):
            cells, channels = samples.shape[-2:]
            event = f"as it is read, it has {channels} channels and {cells} cells"
            cure = f"the axes are probably in another order. {file_axes.in_words(variable, config)}"
            yield Entry(Incident("axis_order", event, cure, topic), 0)
        yield Entry(Received(topic, Frame(seq, samples)), (seq + 1) / count)
    if reading.arrangement.ends_inside_a_frame:
        yield Entry(Lost(topic, count, "incomplete", "the file ends inside the frame"), 1.0)


def choose(variables: Sequence[Variable], config: Config) -> Variable:
    if (name := config.file.variable) is not None:
        fitting = [each for each in variables if each.name in (name, name.removeprefix("/"))]
        problem = f"has no array called {name!r}"
    elif len(variables) == 1:
        return variables[0]
    else:
        found = [(each, _channels_if_it_fits(each, config)) for each in variables]
        fitting = [each for each, channels in found if channels in file_axes.USUAL_CHANNELS]
        fitting = fitting or [each for each, channels in found if channels]
        fitting = [each for each in fitting if each.is_complex] or fitting
        fitting = [each for each in fitting if each.name.isidentifier()] or fitting
        problem = f"has {len(fitting) or 'no'} complex arrays that fit as they are"
    if len(fitting) == 1:
        return fitting[0]
    cure = "name one in file.variable, and if need be give file.reshape or file.axes"
    complaint = f"{problem}: {cure}. It holds {listing(variables)}"
    largest = max((each for each in variables if each.open), key=lambda v: v.size, default=None)
    if largest and not fitting and name is None:
        advice = file_axes.in_words(largest, config)
        complaint += f'. For `file.variable = "{largest.name}"`: {advice}'
    raise ValueError(complaint)


def reading_of(variable: Variable, variables: Sequence[Variable], config: Config) -> Reading:
    """Decide how to read a variable. A ValueError lists the file's arrays and options to try."""
    try:
        return _reading(variable, config, config.file)
    except ValueError as error:
        complaint = f"{error}. The file holds {listing(variables)}"
        was_told = config.file.reshape or config.file.axes
        if isinstance(error, MisfitError) and (config.frontend.profile or not was_told):
            complaint += f". {file_axes.in_words(variable, config)}"
        if isinstance(error, MisfitError) and error.last_resort:
            complaint += f". {error.last_resort}"
        raise ValueError(complaint) from None


def _channels_if_it_fits(variable: Variable, config: Config) -> int | None:
    try:
        arrangement = _reading(variable, config, config.file).arrangement
    except ValueError:
        return None
    return arrangement.channels if arrangement.length("range") > 1 else None


def _reading(variable: Variable, config: Config, settings: FileSettings) -> Reading:
    if variable.open is None:
        raise ValueError(f"holds {variable.type_name}: name an array of numbers in file.variable")
    layout = config.frontend.profile.layout if config.frontend.profile else None
    has_iq_axis = "iq" in (settings.axis_names or ())
    if variable.is_complex and has_iq_axis:
        raise MisfitError("is complex already, and so has no iq axis")
    is_real = not (variable.is_complex or has_iq_axis)
    if is_real and layout and (words := _as_words(variable, settings, layout)):
        return _word_reading(words, config.file_layout())
    if is_real and (layout.is_complex if layout else config.frontend.kind != "fmcw"):
        complaint = f"holds {variable.type_name}: snapshots must be complex, I + jQ"
        if layout:
            with_all = ", with all its subframes" if layout.placement else ""
            complaint += f", or be a DCA1000's words, {layout.frame_words} for a frame{with_all}"
        raise MisfitError(complaint)
    arrangement = arrange(variable, settings)
    convert = Converter(has_iq_axis, config.frontend.iq_order == "qi")
    if layout and layout.slots > 1 and arrangement.frame_shape[:3] == layout.shape_by_chirp:
        return Reading(arrangement, lambda values: layout.in_loops(convert(values)))
    if layout:
        _require_profile_shape(arrangement, layout, config)
    elif not settings.axes:
        shape = arrangement.shape[:: -1 if settings.order == "F" else 1]
        if doubt := file_axes.doubt_of_the_last_axis(shape, config):
            reason, last_resort = doubt
            raise MisfitError(f"has shape {shape}: {reason}", last_resort)
    return Reading(arrangement, convert)


def _require_profile_shape(arrangement: Arrangement, layout: Layout, config: Config) -> None:
    if (shape := arrangement.frame_shape[:3]) != layout.shape:
        raise MisfitError(f"frontend.mmwave_cfg {config.front_end.complaint_about(shape)}")
    if "tx" in arrangement.axes and (slots := arrangement.length("tx")) != layout.slots:
        raise MisfitError(f"its tx axis is {slots} long, and a loop has {layout.slots} chirps")


def _as_words(variable: Variable, settings: FileSettings, layout: Layout) -> Arrangement | None:
    """Arrange the array as raw DCA1000 words in wire order, if its shape suggests that."""
    lengths = [length for length in variable.shape if length > 1]
    has_pairs = layout.is_complex and layout.lanes == 2
    if settings.reshape or settings.axes:
        doubled = layout.loops, 2 * layout.samples, layout.shape[-1]
        given = arrange(variable, settings)
        return given if has_pairs and given.frame_shape == doubled else None
    if len(lengths) == 2 and lengths[0] == layout.frame_words != lengths[1]:
        variable, lengths = variable.transposed, lengths[::-1]
    in_rows = len(lengths) == 1 or lengths[1:] == [layout.frame_words]
    in_chirps = has_pairs and lengths[-1:] == [2 * layout.samples]
    count, rest = divmod(variable.size, layout.frame_words)
    if count and (in_rows or (in_chirps and not rest)):
        return Arrangement(variable, (count, layout.frame_words), ("frame", "range"))
    return None


def _word_reading(arrangement: Arrangement, layout: Layout) -> Reading:
    def convert(values: Array) -> Complexes:
        words = values.swapaxes(1, 2) if values.ndim == 3 else values
        if (np.abs(words) < 2**16).all() and not (words % 1).any():
            return layout.decode(words.astype(np.int32).astype(WORD).tobytes())
        return layout.samples_of(words)

    return Reading(arrangement, convert)


def _order_advice(variable: Variable, config: Config, first: Complexes) -> str | None:
    """Advise the other `file.order` (MATLAB's or NumPy's) if the echoes are sharper in it."""
    settings, transform = config.file, config.front_end.transform
    if not (settings.reshape and transform) or first.size > MOST_SAMPLES:
        return None
    swapped = dataclasses.replace(settings, order="C" if settings.order == "F" else "F")
    with suppress(ValueError):
        other = _reading(variable, config, swapped)
        is_spread = other.arrangement.axes[0] != "frame" and variable.size > 64 * MOST_SAMPLES
        others = [] if is_spread else [as_cube(other.frame(0))]
        if sharpest(as_cube(first), others, transform) is not None:
            note = '"F" has the first axis fastest, as in MATLAB'
            return f'set file.order = "{swapped.order}"; {note}'
    return None
