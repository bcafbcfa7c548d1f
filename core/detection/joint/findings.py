"""From each sector's table of candidates to a result, which has an entry for every cell."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from thetamle.core.covariance.power import in_decibels
from thetamle.core.detection.decisions import bearings, snr_db
from thetamle.core.detection.joint.decision import Decided, PreparedFrame
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import AnySector, manifold_of
from thetamle.core.geometry.manifold import PARAMETER_COUNT
from thetamle.core.geometry.sector import Sector
from thetamle.core.result import TESTED, Findings, Skip, SolveCounts


def findings_of(
    frame: PreparedFrame,
    decided: Sequence[Decided],
    sectors: Sequence[AnySector],
    aperture: Aperture,
    shape: Sequence[int],
    effective_secondary: float,
) -> Findings:
    skipped, manifolds = (
        frame.background.skipped.copy(),
        [manifold_of(each, aperture) for each in sectors],
    )
    numbers = np.full((6 + PARAMETER_COUNT, len(sectors), len(skipped)), np.nan)
    statistic, threshold, power_db, margin_db, snrs_db, p_value = numbers[:-PARAMETER_COUNT]
    parameters, detected = numbers[-PARAMETER_COUNT:], np.zeros(statistic.shape, bool)
    threshold[:], power_db[:] = 1, in_decibels(frame.background.log_ratios, aperture.size)
    solves: SolveCounts = Counter()
    for sector, (table, whiteners, its_solves) in enumerate(decided):
        statistic[sector, table.cells], threshold[sector, table.cells] = (
            table.statistics,
            table.thresholds,
        )
        parameters[:, sector, table.cells] = table.steering_parameters.T
        rows = table.detections
        hits = sector, table.cells[rows]
        detected[hits], p_value[hits], margin_db[hits] = (
            True,
            table.p_values[rows],
            table.margins_db[rows],
        )
        power_db[hits] += 10 * np.log10(table.power_shares[rows])
        snrs_db[hits] = snr_db(
            manifolds[sector], whiteners, table.statistics[rows], table.steering_parameters[rows]
        )
        solves.update(its_solves)
        skipped[table.cells[np.isnan(table.statistics)]] = (
            Skip.SDP_FAILED if its_solves else Skip.SINGULAR
        )

    valid, whiteners = skipped == TESTED, np.concatenate([each.whiteners for each in decided])
    if not valid.all():
        whiteners = whiteners[valid[detected.nonzero()[1]]]
        numbers[..., ~valid], detected[:, ~valid] = np.nan, False
    phase, azimuth_deg, elevation_deg = bearings(
        manifolds, parameters.transpose(1, 2, 0), isinstance(sectors[0], Sector)
    )
    return Findings(
        statistic=statistic.reshape(shape),
        phase=phase.reshape(shape),
        threshold=threshold.reshape(shape),
        snr_db=snrs_db.reshape(shape),
        p_value=p_value.reshape(shape),
        detected=detected.reshape(shape),
        valid=valid[None].repeat(len(sectors), axis=0).reshape(shape),
        skipped=skipped[None].repeat(len(sectors), axis=0).reshape(shape),
        effective_secondary=effective_secondary,
        power_db=power_db.reshape(shape),
        azimuth_deg=azimuth_deg.reshape(shape),
        elevation_deg=elevation_deg.reshape(shape),
        steering_parameters=parameters.reshape(PARAMETER_COUNT, *shape),
        margin_db=margin_db.reshape(shape),
        whiteners=whiteners,
        solves=solves,
        partial_windows=frame.partial_windows,
        uses_power=True,
    )
