# Known fault: the rule for /admin is closed only as it is spelt, so //admin and /ADMIN reach the open rule. Its
# match should be restricted.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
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
metadata: {name: shop, namespace: shop}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["shop.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
    - matches: [{path: {type: PathPrefix, value: /admin}}]
      backendRefs: [{name: web, port: 80}]
      filters: [{type: ExtensionRef, extensionRef: {group: example.net, kind: Login, name: staff}}]
