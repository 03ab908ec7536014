# A Gateway's login, which one route narrows, one would widen and one misspells.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: shared
  namespace: platform
  annotations:
    tunnel-operator.dev/access: '{emailDomains: [example.com]}'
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
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: narrower
  namespace: shop
  annotations:
    tunnel-operator.dev/access: '{emails: [ada@example.com]}'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["staff.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: wider
  namespace: shop
  annotations:
    tunnel-operator.dev/access: '{emails: [guest@example.org]}'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["guests.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: typo
  namespace: shop
  annotations:
    tunnel-operator.dev/acess: '{emails: [ada@example.com]}'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["typo.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
