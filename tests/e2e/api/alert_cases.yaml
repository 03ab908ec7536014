# For `promtool test rules`.
rule_files: [alerts.yaml]
tests:
  - name: one failed cleanup, an old 429 and a follower raise nothing
    interval: 1m
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch",pod="a"}', values: 1x70}
      - {series: 'leader{job="tunnel-operator",namespace="watch",pod="b"}', values: 0x70}
      - {series: 'cloudflare_up{job="tunnel-operator",namespace="watch",pod="a"}', values: 1x70}
      - {series: 'cloudflare_up{job="tunnel-operator",namespace="watch",pod="b"}', values: 0x70}
      - {series: 'database_up{job="tunnel-operator",namespace="watch"}', values: 1x70}
      - {series: 'cleanup_jobs_pending{job="tunnel-operator",namespace="watch"}', values: 1x70}
      - {series: 'cleanup_jobs_failed_total{job="tunnel-operator",namespace="watch",reason="deletion_failed"}', values: 0x30 1x40}
      - {series: 'cloudflare_calls_total{job="tunnel-operator",namespace="watch",status="429"}', values: 3x70}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples: []
  - name: no replica leads
    interval: 1m
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch"}', values: 0x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TunnelOperatorNoLeader"}', value: 1}
  - name: everything else goes wrong
    interval: 1m
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch"}', values: 1x70}
      - {series: 'cloudflare_up{job="tunnel-operator",namespace="watch"}', values: 0x70}
      - {series: 'cloudflare_calls_total{job="tunnel-operator",namespace="watch",status="403"}', values: 0+1x70}
      - {series: 'cloudflare_calls_total{job="tunnel-operator",namespace="watch",status="429"}', values: _x65 1x5}
      - {series: 'cleanup_jobs_pending{job="tunnel-operator",namespace="watch"}', values: 1x70}
      - {series: 'cleanup_jobs_failed_total{job="tunnel-operator",namespace="watch",reason="deletion_failed"}', values: 0x30 1 2 3x38}
      - {series: 'tunnels_not_ready{job="tunnel-operator",namespace="watch",reason="DnsConflict"}', values: 1x70}
      - {series: 'orphans{job="tunnel-operator",namespace="watch"}', values: 2x70}
      - {series: 'database_up{job="tunnel-operator",namespace="watch"}', values: 0x70}
      - {series: 'audit_rows_lost_total{job="tunnel-operator",namespace="watch"}', values: 0x60 5x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="TunnelOperatorCloudflareDown"}', value: 1}
          - {labels: '{alertname="TunnelOperatorTokenRefused"}', value: 1}
          - {labels: '{alertname="TunnelOperatorRateLimited"}', value: 1}
          - {labels: '{alertname="TunnelCleanupFailing"}', value: 1}
          - {labels: '{alertname="TunnelsNotReady"}', value: 1}
          - {labels: '{alertname="TunnelOperatorOrphans"}', value: 1}
          - {labels: '{alertname="TunnelOperatorDatabaseDown"}', value: 1}
          - {labels: '{alertname="TunnelOperatorAuditRowsLost"}', value: 1}
  - name: some writes keep failing, and others raise the gauge again
    interval: 30s
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch"}', values: 1x20}
      - {series: 'database_up{job="tunnel-operator",namespace="watch"}', values: 1x20}
      - {series: 'database_errors_total{job="tunnel-operator",namespace="watch"}', values: 0+1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TunnelOperatorDatabaseDown"}', value: 1}
  - name: an outage is critical within minutes, and a scanner's errors are not
    interval: 30s
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch"}', values: 1x20}
      - {series: 'tunnels_disconnected{job="tunnel-operator",namespace="watch"}', values: 1x20}
      - {series: 'cloudflare_calls_total{job="tunnel-operator",namespace="watch",status="429",operation="purge the cache"}', values: 0+1x20}
      - {series: 'tunnel_router_requests_total{job="tunnel-operator-routers",namespace="shop",route="down",code="5xx"}', values: 0+30x20}
      - {series: 'tunnel_router_requests_total{job="tunnel-operator-routers",namespace="shop",route="scanned",code="5xx"}', values: 0+1x20}
    promql_expr_test:
      - expr: count by (alertname, severity) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="TunnelConnectorsDown",severity="critical"}', value: 1}
          - {labels: '{alertname="TunnelRouteDown",severity="critical"}', value: 1}
  - name: a route limps, another is closed, and a router is full
    interval: 1m
    input_series:
      - {series: 'leader{job="tunnel-operator",namespace="watch"}', values: 1x30}
      - {series: 'tunnel_router_requests_total{job="tunnel-operator-routers",namespace="shop",route="web",code="5xx"}', values: 0+10x30}
      - {series: 'tunnel_router_requests_total{job="tunnel-operator-routers",namespace="shop",route="web",code="2xx"}', values: 0+90x30}
      - {series: 'tunnel_router_request_duration_seconds_bucket{job="tunnel-operator-routers",namespace="shop",route="web",le="2.5"}', values: 0+10x30}
      - {series: 'tunnel_router_request_duration_seconds_bucket{job="tunnel-operator-routers",namespace="shop",route="web",le="10"}', values: 0+100x30}
      - {series: 'tunnel_router_request_duration_seconds_bucket{job="tunnel-operator-routers",namespace="shop",route="web",le="+Inf"}', values: 0+100x30}
      - {series: 'routes_closed{job="tunnel-operator",namespace="watch",kind="Ingress",reason="Withheld"}', values: 1x30}
      - {series: 'tunnel_router_saturation{job="tunnel-operator-routers",namespace="shop",pod="a",limit="memory"}', values: 0.95x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TunnelRouteErrors"}', value: 1}
          - {labels: '{alertname="TunnelRouteSlow"}', value: 1}
          - {labels: '{alertname="TunnelRouteClosed"}', value: 1}
          - {labels: '{alertname="TunnelRouterFull"}', value: 1}
