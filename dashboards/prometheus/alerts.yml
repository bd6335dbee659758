groups:
  - name: closer
    rules:
      - alert: CloserNodeDown
        expr: up{job=~"closer.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node cannot be scraped. Its siblings plan without it; start it, or take it off their list.

      - alert: CloserSiblingUnreachable
        expr: closer_siblings_alive < closer_siblings_configured
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node cannot reach a sibling. Run closer status against it for the cause.

      - alert: CloserPlansDisagree
        expr: closer_siblings_disagreeing > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A sibling follows another plan or has other settings, which costs misses. Run closer status to see which.

      - alert: CloserPlanningStalled
        expr: changes(closer_window[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No window has closed for half an hour. See the log, or relax this rule if the window is that long.

      - alert: CloserOriginFailing
        expr: |
          sum by (job) (rate(closer_failures_total{cause=~"origin-.*"}[5m]))
            / (sum by (job) (rate(closer_requests_total[5m])) + sum by (job) (rate(closer_failures_total[5m])))
            > 0.02
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 2% of requests fail because of the origin. What is stored is still served.

      - alert: CloserOriginErrors
        expr: |
          sum by (job, origin) (rate(closer_origin_responses_total{status="5xx"}[5m]))
            / sum by (job, origin) (rate(closer_origin_responses_total[5m]))
            > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of this origin's responses are 5xx. A backup or a stale copy may hide that from viewers; see its own log.

      - alert: CloserOriginDown
        expr: max by (job, origin) (closer_origin_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Each server of this route failed when each node last asked it. What is stored is still served.

      - alert: CloserOverloaded
        expr: |
          rate(closer_connections_refused_total[2m]) > 0
            or ignoring (cause) rate(closer_failures_total{cause="busy"}[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The node turns viewers away. Raise limits.connections or limits.fills, or add a node.

      - alert: CloserTransfersBreaking
        expr: |
          sum by (job) (rate(closer_broken_transfers_total[5m])) / sum by (job) (rate(closer_requests_total[5m]))
            > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of responses are cut short, because their source fails or changes in mid-transfer.

      - alert: CloserStartsSlow
        expr: |
          sum by (job) (rate(closer_startup_delay_seconds_bucket{le="2.5"}[10m]))
            / sum by (job) (rate(closer_startup_delay_seconds_count[10m]))
            < 0.9
          and sum by (job) (rate(closer_startup_delay_seconds_count[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of starts take more than 2.5 s. The placement page shows whether room or the origin is the cause.

      - alert: CloserDiskFailing
        expr: rate(closer_store_write_errors_total[5m]) + rate(closer_store_damaged_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk refuses writes or damages files, so the node misses more. Check that it has room for the capacity.
