# docs/operations.md says what to do about each. They expect workers under a job named streamfilter.
groups:
  - name: streamfilter
    rules:
      - alert: StreamfilterDown
        expr: absent(up{job="streamfilter"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: No worker is up.}

      - alert: StreamfilterWorkerDown
        expr: up{job="streamfilter"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The worker {{ $labels.instance }} is down."}

      - alert: StreamfilterPartitionStalled
        expr: >-
          max by (job, partition) (streamfilter_progress_age_seconds) > 60
          or max by (job, partition) (streamfilter_partition_serving) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Partition {{ $labels.partition }} is not being answered."}

      - alert: StreamfilterFallingBehind
        expr: max by (job, partition) (streamfilter_consumer_lag) > 10000
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Partition {{ $labels.partition }} is {{ $value }} ticks behind."}

      - alert: StreamfilterSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(streamfilter_latency_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 1% of ticks wait more than 2.5 s for their answer.}

      - alert: StreamfilterRejecting
        expr: >-
          sum by (job) (rate(streamfilter_rejects_total[5m]))
          > 0.05 * sum by (job) (rate(streamfilter_latency_seconds_count[5m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 5% of ticks are rejected.}

      - alert: StreamfilterSymbolsTurnedAway
        expr: >-
          sum by (job, reason)
          (increase(streamfilter_rejects_total{reason=~"wrong_partition|too_many_symbols"}[10m])) > 0
        labels: {severity: critical}
        annotations: {summary: "Sound ticks are rejected as {{ $labels.reason }}."}

      - alert: StreamfilterSnapshotsLate
        expr: max by (job, partition) (streamfilter_snapshot_age_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Partition {{ $labels.partition }} has trades unsaved for over 15 minutes."}

      - alert: StreamfilterInterrupted
        expr: sum by (job) (increase(streamfilter_interruptions_total[15m])) > 20
        for: 5m
        labels: {severity: warning}
        annotations: {summary: Partitions keep being fenced or losing the broker.}

      # These happen as a worker starts, before its first scrape, so an increase would not show.
      - alert: StreamfilterStateDamaged
        expr: streamfilter_damaged_snapshots_total + streamfilter_losses_total > 0
        labels: {severity: warning}
        annotations: {summary: "The worker {{ $labels.instance }} has met damaged or lost state."}

      # So does this. It holds for an hour after the count has appeared or risen.
      - alert: StreamfilterPosteriorReset
        expr: >-
          streamfilter_model_resets_total > 0
          unless streamfilter_model_resets_total == streamfilter_model_resets_total offset 1h
        labels: {severity: warning}
        annotations: {summary: "The model {{ $labels.model }} has been started afresh for some symbols."}

      - alert: StreamfilterModelFault
        expr: sum by (job, model) (increase(streamfilter_model_faults_total[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "The model {{ $labels.model }} failed for a symbol, and started afresh."}

      - alert: StreamfilterPoorMixing
        expr: avg by (job, model) (streamfilter_move_acceptance_ratio{statistic="mean"}) < 0.02
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The particles of {{ $labels.model }} have almost stopped moving."}

      - alert: StreamfilterDrift
        expr: max by (job, model) (streamfilter_drift_sds) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The model {{ $labels.model }} cannot follow the drift of its parameters."}
