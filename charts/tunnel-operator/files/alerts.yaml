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
        # The series is born at the first 429, which is no increase. Purges have a limit of their own.
        expr: >-
          sum(increase(cloudflare_calls_total{job="tunnel-operator",status="429",operation!="purge the cache"}[15m])) > 0
          or sum(cloudflare_calls_total{job="tunnel-operator",status="429",operation!="purge the cache"} unless cloudflare_calls_total{job="tunnel-operator",status="429",operation!="purge the cache"} offset 15m) > 0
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
      - alert: TunnelConnectorsDown
        expr: sum(tunnels_disconnected{job="tunnel-operator"}) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "A Tunnel has had no connected cloudflared pod for 3 minutes, so its visitors get 530."
          runbook_url: docs/runbook.md#tunnelconnectorsdown
      - alert: TunnelRouteDown
        # A few requests of a scanner must wake no one.
        expr: >-
          sum by (namespace, route) (rate(tunnel_router_requests_total{job="tunnel-operator-routers",code="5xx"}[2m]))
          / sum by (namespace, route) (rate(tunnel_router_requests_total{job="tunnel-operator-routers"}[2m])) > 0.9
          and sum by (namespace, route) (increase(tunnel_router_requests_total{job="tunnel-operator-routers",code="5xx"}[2m])) >= 10
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Nearly every request to {{ $labels.namespace }}/{{ $labels.route }} fails."
          runbook_url: docs/runbook.md#tunnelroutedown
      - alert: TunnelRouteErrors
        expr: >-
          sum by (namespace, route) (rate(tunnel_router_requests_total{job="tunnel-operator-routers",code="5xx"}[5m]))
          / sum by (namespace, route) (rate(tunnel_router_requests_total{job="tunnel-operator-routers"}[5m])) > 0.05
          and sum by (namespace, route) (increase(tunnel_router_requests_total{job="tunnel-operator-routers",code="5xx"}[5m])) >= 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "More than 5% of the requests to {{ $labels.namespace }}/{{ $labels.route }} fail."
          runbook_url: docs/runbook.md#tunnelrouteerrors
      - alert: TunnelRouteSlow
        # The median, since streams and downloads are slow by nature.
        expr: >-
          histogram_quantile(0.5, sum by (namespace, route, le)
          (rate(tunnel_router_request_duration_seconds_bucket{job="tunnel-operator-routers"}[10m]))) > 2.5
          and sum by (namespace, route) (rate(tunnel_router_requests_total{job="tunnel-operator-routers",code="2xx"}[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Half of the requests to {{ $labels.namespace }}/{{ $labels.route }} take more than 2.5 s."
          runbook_url: docs/runbook.md#tunnelrouteslow
      - alert: TunnelRouteClosed
        expr: >-
          sum by (kind, reason) (routes_closed{job="tunnel-operator"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An object of kind {{ $labels.kind }} serves nothing, with reason {{ $labels.reason }}."
          runbook_url: docs/runbook.md#tunnelrouteclosed
      - alert: TunnelRouterFull
        expr: >-
          max by (namespace, pod, limit) (tunnel_router_saturation{job="tunnel-operator-routers"}) > 0.9
          or sum by (namespace, pod, limit) (increase(tunnel_router_overloads_total{job="tunnel-operator-routers"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The router of {{ $labels.namespace }}/{{ $labels.pod }} is at its limit of {{ $labels.limit }}."
          runbook_url: docs/runbook.md#tunnelrouterfull
