# A Tunnel's paths, fixed statuses, withheld paths, wildcard, origin options and stream.
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata: {name: site, namespace: shop}
spec:
  service: {name: web}
  origin: {hostHeader: web.internal, connectTimeoutSeconds: 5, keepAliveConnections: 8, disableChunkedEncoding: true}
  routes:
    - {path: /api/, service: {name: api, port: http}}
    - {path: /api, pathType: Exact, status: 204}
    - {path: /api, service: {name: web}}
    - {path: /old, status: 410}
    - {path: /missing, service: {name: missing}}
    - slug: secure
      service: {name: secure, scheme: https}
      origin: {caSecret: {name: ca}, serverName: secure.internal, http2: true}
    - {hostname: "*.preview.example.com", service: {name: web}}
    - {slug: db, service: {name: grpc, scheme: tcp}}
  withheld:
    - {hostname: site.example.com, path: /admin}
    - {hostname: one.preview.example.com, path: /., pathType: StartsWith}
