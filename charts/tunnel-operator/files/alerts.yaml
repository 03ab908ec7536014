# Prometheus rules. The chart narrows the job to its own release.
groups:
  - name: tunnel-operator
    rules:
      - alert: TunnelOperatorNoLeader
        expr: absent(leader{job="tunnel-operator"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No replica of tunnel-operator leads, so no Tunnel is created, repaired or cleaned up."
          runbook_url: docs/runbook.md#tunneloperatornoleader
      - alert: TunnelOperatorCloudflareDown
        expr: cloudflare_up{job="tunnel-operator"} == 0 and leader{job="tunnel-operator"} == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "tunnel-operator cannot use Cloudflare's API. Tunnels that are up go on serving."
          runbook_url: docs/runbook.md#tunneloperatorcloudflaredown
      - alert: TunnelOperatorTokenRefused
        expr: sum(increase(cloudflare_calls_total{job="tunnel-operator",status=~"401|403"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Cloudflare keeps refusing tunnel-operator's API token."
          runbook_url: docs/runbook.md#tunneloperatortokenrefused
      - alert: TunnelOperatorRateLimited
        # The series is born at the first 429, which is no increase.
        expr: >-
          sum(increase(cloudflare_calls_total{job="tunnel-operator",status="429"}[15m])) > 0
          or sum(cloudflare_calls_total{job="tunnel-operator",status="429"} unless cloudflare_calls_total{job="tunnel-operator",status="429"} offset 15m) > 0
        labels: {severity: warning}
        annotations:
          summary: "Cloudflare has rate limited the account in the last 15 minutes."
          runbook_url: docs/runbook.md#tunneloperatorratelimited
      - alert: TunnelCleanupFailing
        # Attempts come to be an hour apart.
        expr: >-
          sum by (reason) (increase(cleanup_jobs_failed_total{job="tunnel-operator"}[3h])) >= 2
          and on () sum(cleanup_jobs_pending{job="tunnel-operator"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Cleanup of a deleted Tunnel keeps failing with {{ $labels.reason }}."
          runbook_url: docs/runbook.md#tunnelcleanupfailing
      - alert: TunnelsNotReady
        expr: sum by (reason) (tunnels_not_ready{job="tunnel-operator"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Tunnels have not been ready for 30 minutes, with reason {{ $labels.reason }}."
          runbook_url: docs/runbook.md#tunnelsnotready
      - alert: TunnelOperatorOrphans
        expr: sum(orphans{job="tunnel-operator"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Cloudflare has had resources of this install whose Tunnel is gone for an hour."
          runbook_url: docs/runbook.md#tunneloperatororphans
      - alert: TunnelOperatorDatabaseDown
        # On a disk that is nearly full, small writes succeed between the large ones that fail.
        expr: >-
          min(database_up{job="tunnel-operator"}) == 0 or max(audit_rows_waiting{job="tunnel-operator"}) > 0
          or sum(increase(database_errors_total{job="tunnel-operator"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "tunnel-operator cannot use its database. Tunnels work, but history is not kept."
          runbook_url: docs/runbook.md#tunneloperatordatabasedown
      - alert: TunnelOperatorAuditRowsLost
        expr: sum(increase(audit_rows_lost_total{job="tunnel-operator"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Audit rows were lost because their queue was full. The operator's log still has them."
          runbook_url: docs/runbook.md#tunneloperatorauditrowslost
