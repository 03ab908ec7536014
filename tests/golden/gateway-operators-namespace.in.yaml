# Nothing in the operator's namespace is served.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shared, namespace: platform}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, hostname: "*.apps.example.com", allowedRoutes: {namespaces: {from: All}}}
---
apiVersion: v1
kind: Service
metadata: {name: tunnel-operator, namespace: tunnel-system}
spec: {selector: {app: tunnel-operator}, ports: [{name: http, port: 8080}]}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: metrics, namespace: tunnel-system}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["metrics.apps.example.com"]
  rules:
    - backendRefs: [{name: tunnel-operator, port: 8080}]
