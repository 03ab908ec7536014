# The annotations in our domain, ExternalAuth, and routes that would fail in silence.
apiVersion: v1
kind: Service
metadata: {name: sso, namespace: auth, annotations: {tunnel-operator.dev/auth-for: 'shop, blog'}}
spec: {selector: {app: sso}, ports: [{name: http, port: 4180}]}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners: [{name: http, port: 80, protocol: HTTP}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: guarded
  namespace: shop
  annotations:
    tunnel-operator.dev/allowlist-source-range: '192.0.2.0/24, 2001:db8::/32'
    tunnel-operator.dev/auth-type: 'basic'
    tunnel-operator.dev/auth-secret: 'users'
    tunnel-operator.dev/limit-rps: '10'
    tunnel-operator.dev/default-backend: 'api'
    tunnel-operator.dev/proxy-cookie-path: '/ /app/'
spec:
  parentRefs: [{name: edge}]
  hostnames: [guarded.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: forwarded
  namespace: shop
  annotations:
    tunnel-operator.dev/auth-url: 'http://sso.auth:4180/verify'
    tunnel-operator.dev/auth-response-headers: 'X-User'
spec:
  parentRefs: [{name: edge}]
  hostnames: [forwarded.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: mistyped
  namespace: shop
  annotations:
    tunnel-operator.dev/denylist-source-range: 'office'
spec:
  parentRefs: [{name: edge}]
  hostnames: [mistyped.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: external-auth
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [external-auth.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
      filters:
        - type: ExternalAuth
          externalAuth: {protocol: HTTP, backendRef: {name: api, port: 80}, http: {path: /check, allowedHeaders: [Cookie]}, forwardBody: {maxSize: 512}}
    - backendRefs: [{name: web, port: 80}]
      matches: [{path: {value: /grpc}}]
      filters: [{type: ExternalAuth, externalAuth: {protocol: GRPC, backendRef: {name: api, port: 80}, grpc: {}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: groups
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [groups.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
      matches: [{path: {type: RegularExpression, value: '(?i)/api(/|$)(.*)'}}]
      filters: [{type: URLRewrite, urlRewrite: {path: {type: ReplaceFullPath, replaceFullPath: /$2}}}]
    - backendRefs: [{name: web, port: 80}]
      filters: [{type: URLRewrite, urlRewrite: {path: {type: ReplaceFullPath, replaceFullPath: /$2}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: loop
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [loop.example.com]
  rules:
    - filters: [{type: RequestRedirect, requestRedirect: {scheme: https}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: port-443
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [port-443.example.com]
  rules:
    - backendRefs: [{name: secure, port: 443}]
      timeouts: {request: 10m}
