"""Turns each sector's table of candidates into a result, which has an entry for every cell."""

from collections.abc import Sequence

import numpy as np

from thetamle.core.covariance.power import in_decibels
from thetamle.core.detection.decisions import CellResults, snr_db
from thetamle.core.detection.joint.decision import Decided, PreparedFrame
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import AnySector
from thetamle.core.result import Findings, Skip


def findings_of(
    frame: PreparedFrame,
    decided: Sequence[Decided],
    sectors: Sequence[AnySector],
    aperture: Aperture,
    shape: Sequence[int],
    effective_secondary: float,
) -> Findings:
    found = CellResults(sectors, aperture, frame.background.skipped)
    found.threshold[:] = 1
    found.power_db[:] = in_decibels(frame.background.log_ratios, aperture.size)
    for sector, (table, whiteners, solves, _) in enumerate(decided):
        found.statistic[sector, table.cells] = table.statistics
        found.threshold[sector, table.cells] = table.thresholds
        found.steering_parameters[sector, table.cells] = table.steering_parameters
        rows = table.detected_rows
        hits = sector, table.cells[rows]
        found.detected[hits] = True
        found.p_value[hits], found.margin_db[hits] = table.p_values[rows], table.margins_db[rows]
        found.power_db[hits] += 10 * np.log10(table.power_shares[rows])
        statistics, parameters = table.statistics[rows], table.steering_parameters[rows]
        found.snr_db[hits] = snr_db(found.manifolds[sector], whiteners, statistics, parameters)
        found.solves.update(solves)
        failed = table.cells[np.isnan(table.statistics)]
        found.skipped[failed] = Skip.SDP_FAILED if solves else Skip.SINGULAR

    whiteners = np.concatenate([each.whiteners for each in decided])
    partial = frame.partial_windows
    return found.as_findings(shape, whiteners, effective_secondary, partial, uses_power=True)
