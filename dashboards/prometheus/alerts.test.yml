# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: CloserNodeDown fires, but not for a single failed scrape
    interval: 1m
    input_series:
      - series: 'up{job="closer", instance="a"}'
        values: 1x9 0 1x9 0x10
    alert_rule_test:
      - {alertname: CloserNodeDown, eval_time: 11m, exp_alerts: []}
      - alertname: CloserNodeDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: critical}
            exp_annotations:
              summary: The node cannot be scraped. Its siblings plan without it; start it, or take it off their list.

  - name: CloserSiblingUnreachable fires, but not for a restart of a sibling
    interval: 1m
    input_series:
      - series: 'closer_siblings_configured{job="closer", instance="a"}'
        values: 2x40
      - series: 'closer_siblings_alive{job="closer", instance="a"}'
        values: 2x7 1x3 2x7 1x20
    alert_rule_test:
      - {alertname: CloserSiblingUnreachable, eval_time: 11m, exp_alerts: []}
      - alertname: CloserSiblingUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: warning}
            exp_annotations:
              summary: The node cannot reach a sibling. Run closer status against it for the cause.

  - name: CloserPlansDisagree fires, but not for a change being rolled out
    interval: 1m
    input_series:
      - series: 'closer_siblings_disagreeing{job="closer", instance="a"}'
        values: 0x4 1x6 0x7 1x20
    alert_rule_test:
      - {alertname: CloserPlansDisagree, eval_time: 11m, exp_alerts: []}
      - alertname: CloserPlansDisagree
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: warning}
            exp_annotations:
              summary: A sibling follows another plan or has other settings, which costs misses. Run closer status to see which.

  - name: CloserPlanningStalled fires, but not for windows that close
    interval: 1m
    input_series:
      - series: 'closer_window{job="closer", instance="a"}'
        values: 1+1x39 40x40
    alert_rule_test:
      - {alertname: CloserPlanningStalled, eval_time: 39m, exp_alerts: []}
      - alertname: CloserPlanningStalled
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: warning}
            exp_annotations:
              summary: No window has closed for half an hour. See the log, or relax this rule if the window is that long.

  - name: CloserOriginFailing fires, but not for a few failures and clients' own errors
    interval: 1m
    input_series:
      - series: 'closer_requests_total{job="closer", instance="a", source="store"}'
        values: 0+1000x40
      - series: 'closer_failures_total{job="closer", instance="a", cause="bad-target"}'
        values: 0+500x40
      - series: 'closer_failures_total{job="closer", instance="a", cause="origin-timeout"}'
        values: 0+5x19 200+100x20
    alert_rule_test:
      - {alertname: CloserOriginFailing, eval_time: 19m, exp_alerts: []}
      - alertname: CloserOriginFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: closer, severity: critical}
            exp_annotations:
              summary: Over 2% of requests fail because of the origin. What is stored is still served.

  - name: CloserOverloaded fires, but not for one burst
    interval: 1m
    input_series:
      - series: 'closer_connections_refused_total{job="closer", instance="a"}'
        values: 0x7 9x11 20+10x20
      - series: 'closer_failures_total{job="closer", instance="a", cause="busy"}'
        values: 0x40
    alert_rule_test:
      - {alertname: CloserOverloaded, eval_time: 13m, exp_alerts: []}
      - alertname: CloserOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: critical}
            exp_annotations:
              summary: The node turns viewers away. Raise limits.connections or limits.fills, or add a node.

  - name: CloserTransfersBreaking fires, but not for a few cuts
    interval: 1m
    input_series:
      - series: 'closer_requests_total{job="closer", instance="a", source="store"}'
        values: 0+1000x40
      - series: 'closer_broken_transfers_total{job="closer", instance="a"}'
        values: 0+1x19 100+50x20
    alert_rule_test:
      - {alertname: CloserTransfersBreaking, eval_time: 19m, exp_alerts: []}
      - alertname: CloserTransfersBreaking
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: closer, severity: warning}
            exp_annotations:
              summary: Over 1% of responses are cut short, because their source fails or changes in mid-transfer.

  - name: CloserStartsSlow fires, but not for slow starts on an idle cluster
    interval: 1m
    input_series:
      - series: 'closer_startup_delay_seconds_count{job="closer", instance="a", source="origin"}'
        values: 0+1x29 100+100x30
      - series: 'closer_startup_delay_seconds_bucket{job="closer", instance="a", source="origin", le="2.5"}'
        values: 0x29 50+50x30
    alert_rule_test:
      - {alertname: CloserStartsSlow, eval_time: 29m, exp_alerts: []}
      - alertname: CloserStartsSlow
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: closer, severity: warning}
            exp_annotations:
              summary: Over 10% of starts take more than 2.5 s. The placement page shows whether room or the origin is the cause.

  - name: CloserDiskFailing fires, but not for damage found once after a crash
    interval: 1m
    input_series:
      - series: 'closer_store_damaged_total{job="closer", instance="a"}'
        values: 0x4 3x40
      - series: 'closer_store_write_errors_total{job="closer", instance="a"}'
        values: 0x19 5+5x25
    alert_rule_test:
      - {alertname: CloserDiskFailing, eval_time: 16m, exp_alerts: []}
      - alertname: CloserDiskFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: closer, instance: a, severity: warning}
            exp_annotations:
              summary: The disk refuses writes or damages files, so the node misses more. Check that it has room for the capacity.

  - name: CloserOriginErrors fires for the route that fails, but not for a few errors
    interval: 1m
    input_series:
      - series: 'closer_origin_responses_total{job="closer", instance="a", origin="vod", status="2xx"}'
        values: 0+100x30
      - series: 'closer_origin_responses_total{job="closer", instance="a", origin="vod", status="5xx"}'
        values: 0+1x14 64+50x15
      - series: 'closer_origin_responses_total{job="closer", instance="a", origin="live", status="2xx"}'
        values: 0+10000x30
    alert_rule_test:
      - {alertname: CloserOriginErrors, eval_time: 14m, exp_alerts: []}
      - alertname: CloserOriginErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: closer, origin: vod, severity: warning}
            exp_annotations:
              summary: Over 5% of this origin's responses are 5xx. A backup or a stale copy may hide that from viewers; see its own log.

  - name: CloserOriginDown fires, but not while one node gets answers
    interval: 1m
    input_series:
      - series: 'closer_origin_up{job="closer", instance="a", origin="vod"}'
        values: 0x20
      - series: 'closer_origin_up{job="closer", instance="b", origin="vod"}'
        values: 1x9 0x10
    alert_rule_test:
      - {alertname: CloserOriginDown, eval_time: 9m, exp_alerts: []}
      - alertname: CloserOriginDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: closer, origin: vod, severity: critical}
            exp_annotations:
              summary: Each server of this route failed when each node last asked it. What is stored is still served.
