# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a healthy daemon raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="streamid"}', values: 1x90}
      - {series: 'process_start_time_seconds{job="streamid"}', values: 5x40 9x50}
      - {series: streamid_subscribed, values: 1x40 0 1x50}
      - {series: streamid_samples_total, values: 0+1x90}
      - {series: 'streamid_bus_absences_total{bus="a"}', values: 0x40 1x50}
      - {series: 'streamid_bus_last_frame_timestamp_seconds{bus="a"}', values: 3+60x90}
      - {series: streamid_data_timestamp_seconds, values: 0+60x90}
      - {series: streamid_estimate_timestamp_seconds, values: -300+60x90}
      - {series: streamid_lag_seconds, values: 5x90}
      - {series: streamid_frames_total, values: 0+9000x90}
      - {series: streamid_frames_missing_total, values: 0+90x90}
      - {series: streamid_gaps_total, values: 0x40 1x50}
      - {series: 'streamid_messages_rejected_total{reason="empty"}', values: 0x40 1x50}
      - {series: streamid_solve_failures_total, values: 0x40 1x50}
      - {series: streamid_solver_restarts_total, values: 0x40 1x50}
      - {series: streamid_gpu_failures_total, values: 0x90}
      - {series: streamid_topics_refused, values: 0x40 1 0x50}
      - {series: streamid_state_saving, values: 1x40 0 1x50}
      - {series: streamid_state_damaged_files, values: 0x90}
      - {series: 'streamid_estimate_verdict{verdict="poor_fit"}', values: 0x40 1x3 0x50}
      - {series: 'streamid_events_total{kind="bus_back"}', values: 0x40 1x50}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', eval_time: 90m, exp_samples: []}

  - name: each fault raises its alert, and a silent bus is no wrong clock
    interval: 1m
    input_series:
      - {series: 'up{job="streamid"}', values: 0x60}
      - {series: 'process_start_time_seconds{job="streamid"}', values: 0+60x60}
      - {series: 'streamid_subscribed{feeder="cut off"}', values: 0x60}
      - {series: 'streamid_samples_total{feeder="cut off"}', values: 7x60}
      - {series: 'streamid_subscribed{feeder="idle"}', values: 1x60}
      - {series: 'streamid_samples_total{feeder="idle"}', values: 7x60}
      - {series: streamid_samples_total, values: 0+1x60}
      - {series: 'streamid_bus_absences_total{bus="silent"}', values: 0+1x60}
      - {series: 'streamid_bus_last_frame_timestamp_seconds{bus="silent"}', values: 0x60}
      - {series: 'streamid_bus_last_frame_timestamp_seconds{bus="ahead"}', values: 11800+60x60}
      - {series: streamid_data_timestamp_seconds, values: 10000+60x60}
      - {series: streamid_estimate_timestamp_seconds, values: 5000x60}
      - {series: streamid_lag_seconds, values: -1800x60}
      - {series: streamid_frames_total, values: 0+6000x60}
      - {series: streamid_frames_missing_total, values: 0+3000x60}
      - {series: 'streamid_messages_rejected_total{reason="empty"}', values: 0+1x60}
      - {series: streamid_solver_restarts_total, values: 0x20 1x20 2x20}
      - {series: streamid_gpu_failures_total, values: 0x20 1x40}
      - {series: streamid_topics_refused, values: 1x60}
      - {series: streamid_state_saving, values: 0x60}
      - {series: streamid_state_damaged_files, values: 1x60}
      - {series: 'streamid_estimate_verdict{verdict="poor_fit"}', values: 1x60}
      - {series: 'streamid_events_total{kind="sensor_fault"}', values: 0x50 1x10}
      - {series: 'streamid_events_total{kind="change_detected"}', values: 0x50 1x10}
    promql_expr_test:
      - expr: count by (alertname, bus, feeder) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="StreamidDown"}', value: 1}
          - {labels: '{alertname="StreamidRestarting"}', value: 1}
          - {labels: '{alertname="StreamidNoBroker", feeder="cut off"}', value: 1}
          - {labels: '{alertname="StreamidNoSamples", feeder="idle"}', value: 1}
          - {labels: '{alertname="StreamidBusAbsent", bus="silent"}', value: 1}
          - {labels: '{alertname="StreamidClockOff", bus="ahead"}', value: 1}
          - {labels: '{alertname="StreamidTopicRefused"}', value: 1}
          - {labels: '{alertname="StreamidLagging"}', value: 1}
          - {labels: '{alertname="StreamidFramesLost"}', value: 1}
          - {labels: '{alertname="StreamidMessagesRejected"}', value: 1}
          - {labels: '{alertname="StreamidSolverFailing"}', value: 1}
          - {labels: '{alertname="StreamidEstimateStale"}', value: 1}
          - {labels: '{alertname="StreamidGpuFailing"}', value: 1}
          - {labels: '{alertname="StreamidStateNotSaved"}', value: 1}
          - {labels: '{alertname="StreamidStateDamaged"}', value: 1}
          - {labels: '{alertname="StreamidPoorFit"}', value: 1}
          - {labels: '{alertname="StreamidSensorFault"}', value: 1}
          - {labels: '{alertname="StreamidGridChanged"}', value: 1}

  - name: a daemon of smart meters alone closes no samples, and is missed only after days
    interval: 1m
    input_series:
      - {series: 'streamid_subscribed{feeder="north"}', values: 1x7800}
      - {series: 'streamid_pmus{feeder="north"}', values: 0x7800}
      - {series: 'streamid_meters{feeder="north"}', values: 24x7800}
      - {series: 'streamid_samples_total{feeder="north"}', values: 0x7800}
      - {series: 'streamid_readings_total{feeder="north"}', values: 0+5x1440 7200x6400}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 1d, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4d, exp_samples: []}
      - expr: ALERTS
        eval_time: 125h
        exp_samples:
          - labels: 'ALERTS{alertname="StreamidNoReadings", alertstate="firing", feeder="north", severity="warning"}'
            value: 1
