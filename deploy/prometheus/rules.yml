# docs/guides/operations.md says what to do on each alert.
groups:
  - name: streamid
    rules:
      - alert: StreamidDown
        expr: up{job="streamid"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon of {{ $labels.feeder }} does not answer.

      - alert: StreamidRestarting
        expr: changes(process_start_time_seconds{job="streamid"}[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: The daemon of {{ $labels.feeder }} keeps restarting.

      - alert: StreamidNoBroker
        expr: streamid_subscribed == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon of {{ $labels.feeder }} is not subscribed at its broker.

      - alert: StreamidTopicRefused
        expr: streamid_topics_refused > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The broker refuses what the daemon of {{ $labels.feeder }} publishes.

      - alert: StreamidNoSamples
        expr: increase(streamid_samples_total[10m]) == 0 and streamid_subscribed == 1 unless streamid_pmus == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No sample of {{ $labels.feeder }} has closed for a quarter of an hour.

      - alert: StreamidNoReadings
        expr: increase(streamid_readings_total[2d]) == 0 and (streamid_meters > 0 or streamid_pmus == 0)
        for: 2d
        labels: {severity: warning}
        annotations:
          summary: No smart meter of {{ $labels.feeder }} has sent a reading for days.

      - alert: StreamidBusAbsent
        expr: >-
          increase(streamid_bus_absences_total[10m])
          / ignoring (bus) group_left increase(streamid_samples_total[10m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bus {{ $labels.bus }} of {{ $labels.feeder }} is missing from most samples.

      - alert: StreamidClockOff
        expr: >-
          abs(streamid_bus_last_frame_timestamp_seconds
          - ignoring (bus) group_left streamid_data_timestamp_seconds) > 60
          and changes(streamid_bus_last_frame_timestamp_seconds[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The clock at bus {{ $labels.bus }} of {{ $labels.feeder }} differs from the others.

      - alert: StreamidLagging
        expr: abs(streamid_lag_seconds) > 120
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The data of {{ $labels.feeder }} are over two minutes from the server's clock.

      - alert: StreamidFramesLost
        expr: >-
          rate(streamid_frames_missing_total[15m]) > 0.1 * rate(streamid_frames_total[15m])
          or increase(streamid_gaps_total[15m]) > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many frames of {{ $labels.feeder }} never arrive, or cannot be used.

      - alert: StreamidMessagesRejected
        expr: rate(streamid_messages_rejected_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Messages of {{ $labels.feeder }} are rejected as {{ $labels.reason }}.

      - alert: StreamidSolverFailing
        expr: increase(streamid_solve_failures_total[1h]) > 1 or increase(streamid_solver_restarts_total[1h]) > 1
        labels: {severity: warning}
        annotations:
          summary: The solver of {{ $labels.feeder }} keeps failing.

      - alert: StreamidEstimateStale
        expr: streamid_data_timestamp_seconds - streamid_estimate_timestamp_seconds > 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The estimate of {{ $labels.feeder }} is over an hour behind its data.

      - alert: StreamidGpuFailing
        expr: increase(streamid_gpu_failures_total[6h]) > 0
        labels: {severity: info}
        annotations:
          summary: The GPU of {{ $labels.feeder }} has failed, and the CPU has taken over.

      - alert: StreamidStateNotSaved
        expr: streamid_state_saving == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The state of {{ $labels.feeder }} is only in memory.

      - alert: StreamidStateDamaged
        expr: streamid_state_damaged_files > 0
        labels: {severity: warning}
        annotations:
          summary: A damaged state file of {{ $labels.feeder }} has been set aside.

      - alert: StreamidPoorFit
        expr: streamid_estimate_verdict{verdict="poor_fit"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The data of {{ $labels.feeder }} contradict its model.

      - alert: StreamidSensorFault
        expr: increase(streamid_events_total{kind="sensor_fault"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A sensor of {{ $labels.feeder }} has been found faulty.

      - alert: StreamidGridChanged
        expr: increase(streamid_events_total{kind="change_detected"}[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: The grid of {{ $labels.feeder }} has changed.
