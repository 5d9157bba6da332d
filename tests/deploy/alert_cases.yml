# For `promtool test rules`: each alert is quiet in good times, and fires in bad.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: StreamfilterDown
    interval: 1m
    input_series:
      - {series: 'up{job="streamfilter",instance="a"}', values: 1x5 0x10}
      - {series: 'up{job="streamfilter",instance="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: StreamfilterDown, eval_time: 5m, exp_alerts: []}
      - alertname: StreamfilterDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No worker is up."}

  - name: StreamfilterWorkerDown
    interval: 1m
    input_series:
      - {series: 'up{job="streamfilter",instance="a"}', values: 1x5 0x10}
    alert_rule_test:
      - {alertname: StreamfilterWorkerDown, eval_time: 8m, exp_alerts: []}
      - alertname: StreamfilterWorkerDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, instance: a}
            exp_annotations: {summary: "The worker a is down."}

  - name: StreamfilterPartitionStalled
    interval: 1m
    input_series:
      - {series: 'streamfilter_partition_serving{job="streamfilter",partition="0"}', values: 1 0 0 1 1 1 0x10}
    alert_rule_test:
      - {alertname: StreamfilterPartitionStalled, eval_time: 7m, exp_alerts: []}
      - alertname: StreamfilterPartitionStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, partition: "0"}
            exp_annotations: {summary: "Partition 0 is not being answered."}

  - name: StreamfilterPartitionStalled
    interval: 1m
    input_series:
      - {series: 'streamfilter_partition_serving{job="streamfilter",partition="0"}', values: 1x15}
      - {series: 'streamfilter_progress_age_seconds{job="streamfilter",partition="0"}', values: 0x5 60+60x10}
    alert_rule_test:
      - {alertname: StreamfilterPartitionStalled, eval_time: 7m, exp_alerts: []}
      - alertname: StreamfilterPartitionStalled
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, partition: "0"}
            exp_annotations: {summary: "Partition 0 is not being answered."}

  - name: StreamfilterFallingBehind
    interval: 1m
    input_series:
      - {series: 'streamfilter_consumer_lag{job="streamfilter",partition="0"}', values: 0 50000 50000 10 10 20000x10}
    alert_rule_test:
      - {alertname: StreamfilterFallingBehind, eval_time: 6m, exp_alerts: []}
      - alertname: StreamfilterFallingBehind
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, partition: "0"}
            exp_annotations: {summary: "Partition 0 is 20000 ticks behind."}

  - name: StreamfilterSlow
    interval: 1m
    input_series:
      - {series: 'streamfilter_latency_seconds_bucket{job="streamfilter",le="0.1"}', values: 0+100x20 2000x30}
      - {series: 'streamfilter_latency_seconds_bucket{job="streamfilter",le="2.5"}', values: 0+100x20 2000x30}
      - {series: 'streamfilter_latency_seconds_bucket{job="streamfilter",le="5.0"}', values: 0+100x50}
      - {series: 'streamfilter_latency_seconds_bucket{job="streamfilter",le="+Inf"}', values: 0+100x50}
    alert_rule_test:
      - {alertname: StreamfilterSlow, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations: {summary: "Over 1% of ticks wait more than 2.5 s for their answer."}

  - name: StreamfilterRejecting
    interval: 1m
    input_series:
      - {series: 'streamfilter_rejects_total{job="streamfilter",reason="spike"}', values: 0+1x20 40+20x30}
      - {series: 'streamfilter_latency_seconds_count{job="streamfilter"}', values: 0+100x50}
    alert_rule_test:
      - {alertname: StreamfilterRejecting, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterRejecting
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations: {summary: "Over 5% of ticks are rejected."}

  - name: StreamfilterSymbolsTurnedAway
    interval: 1m
    input_series:
      - {series: 'streamfilter_rejects_total{job="streamfilter",reason="wrong_partition"}', values: 0x10 1x5}
      - {series: 'streamfilter_rejects_total{job="streamfilter",reason="spike"}', values: 0+1x15}
    alert_rule_test:
      - {alertname: StreamfilterSymbolsTurnedAway, eval_time: 10m, exp_alerts: []}
      - alertname: StreamfilterSymbolsTurnedAway
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, reason: wrong_partition}
            exp_annotations: {summary: "Sound ticks are rejected as wrong_partition."}

  - name: StreamfilterSnapshotsLate
    interval: 1m
    input_series:
      - {series: 'streamfilter_snapshot_age_seconds{job="streamfilter",partition="0"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: StreamfilterSnapshotsLate, eval_time: 15m, exp_alerts: []}
      - alertname: StreamfilterSnapshotsLate
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, partition: "0"}
            exp_annotations: {summary: "Partition 0 has trades unsaved for over 15 minutes."}

  - name: StreamfilterInterrupted
    interval: 1m
    input_series:
      - {series: 'streamfilter_interruptions_total{job="streamfilter"}', values: 0 4x19 8+4x20}
    alert_rule_test:
      - {alertname: StreamfilterInterrupted, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterInterrupted
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations: {summary: "Partitions keep being fenced or losing the broker."}

  - name: StreamfilterStateDamaged
    interval: 1m
    input_series:
      - {series: 'streamfilter_damaged_snapshots_total{job="streamfilter",instance="a"}', values: 0x5 1x5}
      - {series: 'streamfilter_losses_total{job="streamfilter",instance="a"}', values: 0x11}
    alert_rule_test:
      - {alertname: StreamfilterStateDamaged, eval_time: 5m, exp_alerts: []}
      - alertname: StreamfilterStateDamaged
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, instance: a}
            exp_annotations: {summary: "The worker a has met damaged or lost state."}

  - name: StreamfilterPosteriorReset
    interval: 1m
    input_series:
      - {series: 'streamfilter_model_resets_total{job="streamfilter",model="fm"}', values: _x5 3x70}
      - {series: 'streamfilter_model_resets_total{job="streamfilter",model="op"}', values: _x5 0x70}
    alert_rule_test:
      - alertname: StreamfilterPosteriorReset
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: fm}
            exp_annotations: {summary: "The model fm has been started afresh for some symbols."}
      - {alertname: StreamfilterPosteriorReset, eval_time: 70m, exp_alerts: []}

  - name: StreamfilterModelFault
    interval: 1m
    input_series:
      - {series: 'streamfilter_model_faults_total{job="streamfilter",model="fm"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: StreamfilterModelFault, eval_time: 5m, exp_alerts: []}
      - alertname: StreamfilterModelFault
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: fm}
            exp_annotations: {summary: "The model fm failed for a symbol, and started afresh."}

  - name: StreamfilterPoorMixing
    interval: 1m
    input_series:
      - {series: 'streamfilter_move_acceptance_ratio{job="streamfilter",model="ads",statistic="mean"}', values: 0.3x35 0.01x40}
    alert_rule_test:
      - {alertname: StreamfilterPoorMixing, eval_time: 40m, exp_alerts: []}
      - alertname: StreamfilterPoorMixing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: ads}
            exp_annotations: {summary: "The particles of ads have almost stopped moving."}

  - name: StreamfilterDrift
    interval: 1m
    input_series:
      - {series: 'streamfilter_drift_sds{job="streamfilter",instance="a",model="op"}', values: 0.9x10 1.2x10}
      - {series: 'streamfilter_drift_sds{job="streamfilter",instance="b",model="op"}', values: 0x21}
      - {series: 'streamfilter_drift_sds{job="streamfilter",instance="a",model="fm"}', values: 1x21}
    alert_rule_test:
      - {alertname: StreamfilterDrift, eval_time: 13m, exp_alerts: []}
      - alertname: StreamfilterDrift
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: op}
            exp_annotations: {summary: "The model op cannot follow the drift of its parameters."}
