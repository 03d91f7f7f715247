# Prometheus alert rules: a rule file as it is, and the chart's PrometheusRule.
# Give each cluster a job of its own.
groups:
  - name: txcoord
    rules:
      # Looks back, so that it also fires for an hour after the last node has vanished.
      - alert: TxcoordNoReadyNode
        expr: group by (job) (last_over_time(txcoord_ready[1h])) unless on (job) txcoord_ready == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node of {{ $labels.job }} is ready. Check its pods and its primary database.

      - alert: TxcoordNodeDown
        expr: up == 0 and on (job) last_over_time(txcoord_ready[1h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: TxcoordNodeNotReady
        expr: txcoord_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its primary database or its lease."

      - alert: TxcoordDatabaseDown
        expr: min by (job, data_source) (txcoord_database_up{role="primary"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A node cannot reach the data source {{ $labels.data_source }}.

      - alert: TxcoordNoReplicaInUse
        expr: min by (job, data_source) (txcoord_database_up{role="replica"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The replicas of {{ $labels.data_source }} are down or behind, so its primary takes the reads.

      # Not a sum: every node sees the same prepared transactions.
      - alert: TxcoordInDoubt
        expr: max by (job) (txcoord_in_doubt_transactions) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Transactions stay in doubt and may hold locks. Run txcoord in-doubt.

      - alert: TxcoordOutcomeUnknown
        expr: sum by (job) (increase(txcoord_errors_total{reason="OUTCOME_UNKNOWN"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Callers were told OUTCOME_UNKNOWN, and must ask GetOutcome.

      - alert: TxcoordNodeLost
        expr: sum by (job) (increase(txcoord_errors_total{reason="NODE_LOST"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Calls failed because a node died or lost its lease.

      - alert: TxcoordPoolWaitHigh
        expr: >-
          histogram_quantile(0.9, sum by (job, instance, data_source, role, le)
          (rate(txcoord_pool_wait_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the waits for {{ $labels.data_source }} on {{ $labels.instance }} exceed 0.5 s. Run txcoord ps.

      - alert: TxcoordRefusingWork
        expr: >-
          sum by (job, reason)
          (rate(txcoord_errors_total{reason=~"POOL_TIMEOUT|POOL_DEADLOCK|LIMIT_EXCEEDED"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Calls keep failing with {{ $labels.reason }}.

      - alert: TxcoordTransactionsTimingOut
        expr: >-
          sum by (job) (rate(txcoord_transactions_total{reason="TRANSACTION_TIMED_OUT"}[5m]))
          / sum by (job) (rate(txcoord_transactions_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of transactions time out.

      - alert: TxcoordSelfDeadlock
        expr: sum by (job) (increase(txcoord_deadlocks_total{kind="self"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A transaction waited for its own suspended parent. Only a change of code mends that.

      # Outlasts the window, so that one restart of a database does not fire it.
      - alert: TxcoordWorkersRestarting
        expr: sum by (job, data_source) (increase(txcoord_worker_restarts_total[10m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Connections to {{ $labels.data_source }} keep failing.
