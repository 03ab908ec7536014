# A route that is attached to the HTTP listener only. The router gives it the visitors who come by HTTPS too.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shared, namespace: platform}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, hostname: "*.apps.example.com", allowedRoutes: {namespaces: {from: All}}}
    - {name: tls, protocol: HTTPS, port: 443, hostname: "*.apps.example.com", tls: {certificateRefs: [{name: missing}]}, allowedRoutes: {namespaces: {from: All}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: shop, namespace: shop}
spec:
  parentRefs: [{name: shared, namespace: platform, sectionName: web}]
  hostnames: ["shop.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
