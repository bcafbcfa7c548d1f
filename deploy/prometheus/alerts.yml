# docs/operations.md says what each alert means, and what to do.

groups:
  - name: thetamle
    rules:
      - alert: ThetamleDown
        expr: up{job="thetamle"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: ThetamleInputSilent
        expr: thetamle_data_age_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "No frame has come for {{ $value | humanizeDuration }}"

      - alert: ThetamleFramesLost
        expr: |
          (
            sum without (reason) (rate(thetamle_frames_dropped_total[5m]))
            + rate(thetamle_frames_missing_total[5m])
          ) / (
            rate(thetamle_frames_received_total[5m]) + rate(thetamle_frames_missing_total[5m])
          ) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of frames are dropped or missing"

      - alert: ThetamleCellsSkipped
        expr: |
          sum without (reason) (rate(thetamle_cells_skipped_total[5m])) / (
            sum without (reason) (rate(thetamle_cells_skipped_total[5m]))
            + rate(thetamle_cells_tested_total[5m])
          ) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of cells cannot be tested"

      - alert: ThetamleLatencyHigh
        expr: histogram_quantile(0.99, rate(thetamle_frame_latency_seconds_bucket[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One frame in a hundred waits over {{ $value | humanizeDuration }}"

      # Under θ-MLE real targets count too, so the margin is wide on this side.
      - alert: ThetamleAlarmRateHigh
        expr: |
          thetamle_alarm_rate / thetamle_pfa > 10
          and increase(thetamle_cells_tested_total[15m]) * thetamle_alarm_rate > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Detections come at {{ $value | humanize }} times the set false-alarm rate"

      - alert: ThetamleAlarmRateLow
        expr: |
          thetamle_alarm_rate / thetamle_pfa < 0.2
          and increase(thetamle_cells_tested_total[15m]) * thetamle_pfa > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Detections come at only {{ $value | humanizePercentage }} of the set false-alarm rate"

      - alert: ThetamleEchoesMissed
        expr: |
          increase(thetamle_lasting_echoes_missed_total[15m])
            / increase(thetamle_lasting_echoes_total[15m]) > 0.1
          and increase(thetamle_lasting_echoes_missed_total[15m]) > 2.5
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the plain, lasting echoes have no target"

      - alert: ThetamleChannelDead
        expr: thetamle_channel_excluded > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} is dead or a duplicate, and is left out"

      - alert: ThetamleSdpDisagrees
        expr: increase(thetamle_sdp_audit_disagreements_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The semidefinite program and the direct engine gave different statistics"

      - alert: ThetamleRangesInDoubt
        expr: increase(thetamle_incidents_total{reason="unaligned"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A GNU Radio stream may have lost samples, and could not be realigned"

      - alert: ThetamleRadarRestarting
        expr: increase(thetamle_incidents_total{reason="radar_restart"}[1h]) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "The radar keeps stopping, and is restarted each time"
