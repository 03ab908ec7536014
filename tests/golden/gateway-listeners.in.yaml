# Listeners that choose namespaces by label, lack a certificate, or have a protocol that is not served.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shared, namespace: platform}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, allowedRoutes: {namespaces: {from: Selector, selector: {matchLabels: {edge: public}}}}}
    - {name: tls, protocol: HTTPS, port: 443, hostname: own.example.com, tls: {certificateRefs: [{name: missing}]}}
    - {name: raw, protocol: TCP, port: 5432}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: shop, namespace: shop}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["shop.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: no-hostname, namespace: shop}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  rules:
    - matches: [{path: {type: PathPrefix, value: /robots.txt}}]
      backendRefs: [{name: api, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: wiki, namespace: wiki}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["wiki.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
