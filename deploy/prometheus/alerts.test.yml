# promtool test rules alerts.test.yml
# In each case the daemon "bad" has the fault, and "good" comes close to it.

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="thetamle", instance="bad"}', values: 1 0 0 0}
      - {series: 'up{job="thetamle", instance="good"}', values: 1 1 1 0}
    alert_rule_test:
      - eval_time: 3m
        alertname: ThetamleDown
        exp_alerts:
          - exp_labels: {job: thetamle, instance: bad, severity: critical}
            exp_annotations: {summary: bad cannot be scraped}

  - interval: 1m
    input_series:
      - {series: 'thetamle_data_age_seconds{instance="bad"}', values: 0 45}
      - {series: 'thetamle_data_age_seconds{instance="good"}', values: 45 20}
    alert_rule_test:
      - eval_time: 1m
        alertname: ThetamleInputSilent
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: No frame has come for 45s}

  - interval: 1m
    input_series:
      - {series: 'thetamle_frames_received_total{instance="bad"}', values: 0+990x12}
      - {series: 'thetamle_frames_missing_total{instance="bad"}', values: 0+10x12}
      - {series: 'thetamle_frames_dropped_total{instance="bad", reason="overload"}', values: 0+5x12}
      - {series: 'thetamle_frames_dropped_total{instance="bad", reason="stale"}', values: 0+5x12}
      - {series: 'thetamle_frames_received_total{instance="good"}', values: 0+1000x12}
      - {series: 'thetamle_frames_missing_total{instance="good"}', values: 0x12}
      - {series: 'thetamle_frames_dropped_total{instance="good", reason="stale"}', values: 0+5x12}
    alert_rule_test:
      - eval_time: 12m
        alertname: ThetamleFramesLost
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: 2% of frames are dropped or missing}

  - interval: 1m
    input_series:
      - {series: 'thetamle_cells_tested_total{instance="bad"}', values: 0x12}
      - {series: 'thetamle_cells_skipped_total{instance="bad", reason="singular"}', values: 0+9x12}
      - {series: 'thetamle_cells_tested_total{instance="good"}', values: 0+100x12}
      - {series: 'thetamle_cells_skipped_total{instance="good", reason="singular"}', values: 0+9x12}
    alert_rule_test:
      - eval_time: 12m
        alertname: ThetamleCellsSkipped
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: 100% of cells cannot be tested}

  - interval: 1m
    input_series:
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="bad", le="0.5"}', values: 0+98x12}
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="bad", le="1"}', values: 0+100x12}
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x12}
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="good", le="0.5"}', values: 0+995x12}
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="good", le="1"}', values: 0+1000x12}
      - {series: 'thetamle_frame_latency_seconds_bucket{instance="good", le="+Inf"}', values: 0+1000x12}
    alert_rule_test:
      - eval_time: 12m
        alertname: ThetamleLatencyHigh
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: One frame in a hundred waits over 750ms}

  # "good" has the same ratio, from too few cells to tell.
  - interval: 1m
    input_series:
      - {series: 'thetamle_pfa{instance="bad"}', values: 0.001x20}
      - {series: 'thetamle_alarm_rate{instance="bad"}', values: 0.05x20}
      - {series: 'thetamle_cells_tested_total{instance="bad"}', values: 0+10000x20}
      - {series: 'thetamle_pfa{instance="good"}', values: 0.001x20}
      - {series: 'thetamle_alarm_rate{instance="good"}', values: 0.05x20}
      - {series: 'thetamle_cells_tested_total{instance="good"}', values: 0+20x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: ThetamleAlarmRateHigh
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: Detections come at 50 times the set false-alarm rate}

  - interval: 1m
    input_series:
      - {series: 'thetamle_pfa{instance="bad"}', values: 0.001x20}
      - {series: 'thetamle_alarm_rate{instance="bad"}', values: 0.0001x20}
      - {series: 'thetamle_cells_tested_total{instance="bad"}', values: 0+1000000x20}
      - {series: 'thetamle_pfa{instance="good"}', values: 0.001x20}
      - {series: 'thetamle_alarm_rate{instance="good"}', values: 0.0001x20}
      - {series: 'thetamle_cells_tested_total{instance="good"}', values: 0+1000x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: ThetamleAlarmRateLow
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: Detections come at only 10% of the set false-alarm rate}

  - interval: 1m
    input_series:
      - {series: 'thetamle_lasting_echoes_total{instance="bad"}', values: 0+10x5}
      - {series: 'thetamle_lasting_echoes_missed_total{instance="bad"}', values: 0+5x5}
      - {series: 'thetamle_lasting_echoes_total{instance="good"}', values: 0+100x5}
      - {series: 'thetamle_lasting_echoes_missed_total{instance="good"}', values: 0+5x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: ThetamleEchoesMissed
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "50% of the plain, lasting echoes have no target"}

  - interval: 1m
    input_series:
      - {series: 'thetamle_channel_excluded{instance="bad", channel="3"}', values: 0 1 1 1}
      - {series: 'thetamle_channel_excluded{instance="good", channel="3"}', values: 0 1 0 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: ThetamleChannelDead
        exp_alerts:
          - exp_labels: {instance: bad, channel: "3", severity: warning}
            exp_annotations: {summary: "Channel 3 is dead or a duplicate, and is left out"}

  - interval: 1m
    input_series:
      - {series: 'thetamle_sdp_audit_disagreements_total{instance="bad"}', values: 0 0 1 1}
      - {series: 'thetamle_sdp_audit_disagreements_total{instance="good"}', values: 2 2 2 2}
    alert_rule_test:
      - eval_time: 3m
        alertname: ThetamleSdpDisagrees
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The semidefinite program and the direct engine gave different statistics

  - interval: 1m
    input_series:
      - {series: 'thetamle_incidents_total{instance="bad", reason="unaligned"}', values: 0 0 1 1}
      - {series: 'thetamle_incidents_total{instance="good", reason="overflow"}', values: 0 0 1 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: ThetamleRangesInDoubt
        exp_alerts:
          - exp_labels: {instance: bad, reason: unaligned, severity: critical}
            exp_annotations:
              summary: A GNU Radio stream may have lost samples, and could not be realigned

  - interval: 1m
    input_series:
      - {series: 'thetamle_incidents_total{instance="bad", reason="radar_restart"}', values: 0 1 2 3}
      - {series: 'thetamle_incidents_total{instance="good", reason="radar_restart"}', values: 0 0 1 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: ThetamleRadarRestarting
        exp_alerts:
          - exp_labels: {instance: bad, reason: radar_restart, severity: warning}
            exp_annotations: {summary: "The radar keeps stopping, and is restarted each time"}
