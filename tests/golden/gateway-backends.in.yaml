# A TLS policy, h2c, a missing Service, and another namespace's Services with and without a grant.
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
    - matches: [{path: {type: PathPrefix, value: /tls}}]
      backendRefs: [{name: secure, port: 443}]
    - matches: [{path: {type: PathPrefix, value: /h2c}}]
      backendRefs: [{name: grpc, port: 9000}]
    - matches: [{path: {type: PathPrefix, value: /missing}}]
      backendRefs: [{name: missing, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: wiki, namespace: wiki}
spec:
  parentRefs: [{name: shared, namespace: platform}]
  hostnames: ["wiki.apps.example.com"]
  rules:
    - matches: [{path: {type: PathPrefix, value: /granted}}]
      backendRefs: [{name: api, namespace: shop, port: 80}]
    - matches: [{path: {type: PathPrefix, value: /refused}}]
      backendRefs: [{name: web, namespace: shop, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: ReferenceGrant
metadata: {name: wiki, namespace: shop}
spec:
  from: [{group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: wiki}]
  to: [{group: "", kind: Service, name: api}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: BackendTLSPolicy
metadata: {name: secure, namespace: shop}
spec:
  targetRefs: [{group: "", kind: Service, name: secure}]
  validation: {caCertificateRefs: [{group: "", kind: Secret, name: ca}], hostname: secure.internal}
