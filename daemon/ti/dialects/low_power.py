"""The `.cfg` dialect of the xWRL6432, L1432 and L6844: one chirp, in bursts, and real samples."""

from thetamle.daemon.ti.commands import Command, Commands
from thetamle.daemon.ti.dialects.description import (
    REAL,
    Adc,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Phases,
    Ramp,
    antennas_in,
)

NAMES = "chirpComnCfg", "chirpTimingCfg", "antGeometryBoard", "apllFreqShiftEn"

_TOGETHER, _TDM, _BPM = 0, 1, 4
_COUNTS = range(1, 2**16)


def describe(commands: Commands) -> Description:
    channel = commands.required("channelCfg").require_arguments(3)
    common = commands.required("chirpComnCfg").require_arguments(7)
    timing = commands.required("chirpTimingCfg").require_arguments(5)
    if shift := commands.optional("apllFreqShiftEn"):
        shift.require_arguments(1)[1].whole("switch, which shifts the ADC's clock", range(1))
    rx_mask, tx_mask = (each.whole("mask", range(1, 256)) for each in channel.take(1, 2))
    if rx_mask > 7 or tx_mask > 3 or commands.optional("antGeometryBoard"):
        if rx_mask & rx_mask >> 1 & 0b01010101:
            raise channel.error("switches between banks of receivers, which is not read")
        platform, clock_mhz, rx_mask, tx_mask = "xWRL6844", 200, _halved(rx_mask), _halved(tx_mask)
    else:
        is_60_ghz = timing[5].number("start frequency") < 70
        platform, clock_mhz = "xWRL6432" if is_60_ghz else "xWRL1432", 100

    rate_msps = clock_mhz / common[1].whole("sample rate's divisor", range(1, 256))
    adc_start_us = timing[2].number("number of skipped samples", least=0) / rate_msps
    fixed, pattern = common[1].derive, common[5].number("MIMO pattern")
    ramp = Ramp(
        id=fixed(0),
        start_ghz=timing[5],
        idle_us=timing[1],
        adc_start_us=timing[2].derive(adc_start_us),
        end_us=common[6],
        slope_mhz_per_us=timing[4],
        samples=common[4],
        rate_ksps=fixed(1e3 * rate_msps),
    )
    if pattern not in (_TOGETHER, _TDM, _BPM):
        raise common.error(f"has {pattern:g} as its MIMO pattern: only 0, 1 and 4 can be read")
    tdm_masks = [2 ** (tx - 1) for tx in antennas_in(tx_mask)]
    paired = pattern == _BPM and len(tdm_masks) > 1
    masks = tdm_masks if pattern == _TDM else [tx_mask] * (2 if paired else 1)
    unknown_words = f"it is not known how an {platform} packs its samples for the card"
    return Description(
        Adc(channel[1].derive(rx_mask), fixed(2), fixed(REAL)),
        [ramp],
        [Chirps(fixed(n), fixed(n), fixed(0), fixed(mask)) for n, mask in enumerate(masks)],
        [_frame(commands.required("frameCfg").require_arguments(6), len(masks))],
        Link(unknown_words=f"{unknown_words}: give them decoded, as an array"),
        platform,
        inversions=[Phases.inverting(fixed(1), antennas_in(tx_mask)[-1])] if paired else (),
        antenna_lines=commands,
        slope_rounding=float,  # these chips' step is not known, so the slope stays as written
    )


def _halved(mask: int) -> int:
    """Reduce an L6844's mask, which has two bits for each antenna, to one bit for each."""
    return sum(1 << antenna for antenna in range(4) if mask >> 2 * antenna & 3)


def _frame(frame: Command, slots: int) -> FrameTiming:
    """Either one burst holds all the loops, or each burst is one loop."""
    chirps = frame[1].whole("number of chirps in a burst", _COUNTS)
    bursts = frame[4].whole("number of bursts", _COUNTS)
    if chirps % slots:
        raise frame.error(f"has {chirps} chirps in a burst, and a loop takes {slots}")
    if bursts > 1 and chirps > slots:
        raise frame.error("has several bursts of several loops, so its loops are unevenly spaced")
    return FrameTiming(
        first=frame[1].derive(0),
        last=frame[1].derive(slots - 1),
        loops=frame[1].derive(bursts * chirps // slots),
        period_ms=frame[5],
        burst_us=frame[3] if bursts > 1 else None,
        accumulated=frame[2].whole("number of accumulated chirps", range(256)) or 1,
    )
