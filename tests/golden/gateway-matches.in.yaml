# Each kind of match, weights and a timeout.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: shared
  namespace: platform
  annotations:
    tunnel-operator.dev/connector: '{replicas: 3}'
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, hostname: "*.apps.example.com", allowedRoutes: {namespaces: {from: All}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: shop, namespace: shop}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["shop.apps.example.com"]
  rules:
    - matches:
        - {path: {type: Exact, value: /health}, method: GET}
        - path: {type: RegularExpression, value: "/v[0-9]+/.*"}
          headers: [{name: X-Beta, value: always}]
          queryParams: [{type: RegularExpression, name: page, value: "[0-9]+"}]
      backendRefs: [{name: api, port: 80}]
      timeouts: {request: 1m30s}
    - backendRefs: [{name: web, port: 80, weight: 90}, {name: api, port: 80, weight: 10}]
      retry: {attempts: 2}
