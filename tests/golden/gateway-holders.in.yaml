# A hostname goes to the first namespace that asks, unless the admin shares or reserves it.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}, {name: both.apps.example.com, namespaces: [shop, wiki]}, {name: pay.apps.example.com, namespaces: [pay]}]
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shared, namespace: platform}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, hostname: "*.apps.example.com", allowedRoutes: {namespaces: {from: All}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: first, namespace: shop, creationTimestamp: "2030-01-01T00:00:00Z"}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["shop.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: rival, namespace: wiki, creationTimestamp: "2030-01-02T00:00:00Z"}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["shop.apps.example.com"]
  rules:
    - matches: [{path: {type: PathPrefix, value: /admin}}]
      backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: both, namespace: shop, creationTimestamp: "2030-01-03T00:00:00Z"}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["both.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: both, namespace: wiki, creationTimestamp: "2030-01-04T00:00:00Z"}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["both.apps.example.com"]
  rules:
    - matches: [{path: {type: PathPrefix, value: /wiki}}]
      backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: reserved, namespace: wiki, creationTimestamp: "2030-01-05T00:00:00Z"}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["pay.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
