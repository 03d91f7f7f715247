# For promtool test rules. Each case lists all that fires, so it also shows what stays quiet.
rule_files: [../helm/txcoord/alerts.yaml]

tests:
  - name: a rolling restart, a brief doubt and one database restart fire nothing
    interval: 1m
    input_series:
      - {series: 'txcoord_ready{job="j", instance="old"}', values: 1 1 0 stale}
      - {series: 'up{job="j", instance="old"}', values: 1 1 1 0 stale}
      - {series: 'txcoord_ready{job="j", instance="new"}', values: _ 1x30}
      - {series: 'up{job="another program", instance="x"}', values: 0x30}
      - {series: 'txcoord_in_doubt_transactions{job="j"}', values: 0 1 0x30}
      - {series: 'txcoord_worker_restarts_total{job="j", data_source="a"}', values: 0 0 30x30}
      - {series: 'txcoord_errors_total{job="j", reason="SQL_ERROR"}', values: 0+60x30}
      - {series: 'txcoord_errors_total{job="j", reason="POOL_TIMEOUT"}', values: 0 0 1x30}
      - {series: 'txcoord_deadlocks_total{job="j", kind="database"}', values: 0+1x30}
      - {series: 'txcoord_transactions_total{job="j", reason="NONE"}', values: 0+1000x30}
      - {series: 'txcoord_transactions_total{job="j", reason="TRANSACTION_TIMED_OUT"}', values: 0+5x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="0.4096"}', values: 0+95x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="0.8192"}', values: 0+100x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}

  - name: a cluster whose nodes have all vanished is not hidden by a healthy one
    interval: 1m
    input_series:
      - {series: 'txcoord_ready{job="j", instance="a"}', values: 1 1 stale}
      - {series: 'up{job="j", instance="a"}', values: 1 1 0x10}
      - {series: 'txcoord_ready{job="healthy", instance="b"}', values: 1x10}
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing", job="j"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TxcoordNoReadyNode"}', value: 1}
          - {labels: '{alertname="TxcoordNodeDown"}', value: 1}

  - name: a lost database fires once, however many nodes see it
    interval: 1m
    input_series:
      - {series: 'txcoord_ready{job="j", instance="a"}', values: 0x15}
      - {series: 'txcoord_ready{job="j", instance="b"}', values: 0x15}
      - {series: 'txcoord_database_up{job="j", instance="a", data_source="d", role="primary"}', values: 0x15}
      - {series: 'txcoord_database_up{job="j", instance="b", data_source="d", role="primary"}', values: 0x15}
      - {series: 'txcoord_database_up{job="j", instance="a", data_source="d", role="replica"}', values: 0x15}
      - {series: 'txcoord_in_doubt_transactions{job="j", instance="a"}', values: 1x15}
      - {series: 'txcoord_in_doubt_transactions{job="j", instance="b"}', values: 1x15}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TxcoordNoReadyNode"}', value: 1}
          - {labels: '{alertname="TxcoordNodeNotReady"}', value: 2}
          - {labels: '{alertname="TxcoordDatabaseDown"}', value: 1}
          - {labels: '{alertname="TxcoordNoReplicaInUse"}', value: 1}
          - {labels: '{alertname="TxcoordInDoubt"}', value: 1}
    alert_rule_test:
      - alertname: TxcoordDatabaseDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: j, data_source: d, severity: critical}
            exp_annotations: {summary: A node cannot reach the data source d.}

  - name: one grave event fires, and clears after ten minutes
    interval: 1m
    input_series:
      - {series: 'txcoord_errors_total{job="j", reason="OUTCOME_UNKNOWN"}', values: 0 0 1x20}
      - {series: 'txcoord_errors_total{job="j", reason="NODE_LOST"}', values: 0 0 1x20}
      - {series: 'txcoord_deadlocks_total{job="j", kind="self"}', values: 0 0 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="TxcoordOutcomeUnknown"}', value: 1}
          - {labels: '{alertname="TxcoordNodeLost"}', value: 1}
          - {labels: '{alertname="TxcoordSelfDeadlock"}', value: 1}
      - {expr: *firing, eval_time: 15m, exp_samples: []}

  - name: lasting overload fires
    interval: 1m
    input_series:
      - {series: 'txcoord_errors_total{job="j", reason="POOL_TIMEOUT"}', values: 0+1x30}
      - {series: 'txcoord_worker_restarts_total{job="j", data_source="a"}', values: 0+2x30}
      - {series: 'txcoord_transactions_total{job="j", reason="NONE"}', values: 0+1000x30}
      - {series: 'txcoord_transactions_total{job="j", reason="TRANSACTION_TIMED_OUT"}', values: 0+20x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="0.4096"}', values: 0+50x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="0.8192"}', values: 0+100x30}
      - {series: 'txcoord_pool_wait_seconds_bucket{job="j", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TxcoordPoolWaitHigh"}', value: 1}
          - {labels: '{alertname="TxcoordRefusingWork"}', value: 1}
          - {labels: '{alertname="TxcoordTransactionsTimingOut"}', value: 1}
          - {labels: '{alertname="TxcoordWorkersRestarting"}', value: 1}
