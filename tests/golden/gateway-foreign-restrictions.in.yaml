# Each of these routes asks for a restriction that has no effect here, and is closed.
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
metadata:
  name: other-domain
  namespace: shop
  annotations:
    tunnel-operator.io/access: '{emails: [ada@example.com]}'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["a.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: nginx
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/whitelist-source-range: '192.0.2.0/24'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["b.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: kong
  namespace: shop
  annotations:
    konghq.com/plugins: 'key-auth'
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["c.apps.example.com"]
  rules:
    - backendRefs: [{name: web, port: 80}]
