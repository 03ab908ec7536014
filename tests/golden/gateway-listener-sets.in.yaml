# ListenerSets on a shared Gateway, whose owner must choose the protocol for gRPC.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners: [{name: http, port: 80, protocol: HTTP}]
  allowedListeners: {namespaces: {from: Selector, selector: {matchExpressions: [{key: edge, operator: Exists}]}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [shop.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata:
  name: rpc
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [rpc.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: ListenerSet
metadata: {name: team, namespace: wiki}
spec:
  parentRef: {name: edge, namespace: shop}
  listeners:
    - {name: wiki, port: 80, protocol: HTTP, hostname: wiki.example.com}
    - {name: theirs, port: 80, protocol: HTTP, hostname: shop.example.com}
    - {name: secure, port: 80, protocol: HTTPS, hostname: safe.example.com}
---
apiVersion: gateway.networking.k8s.io/v1
kind: ListenerSet
metadata: {name: late, namespace: wiki}
spec:
  parentRef: {name: edge, namespace: shop}
  listeners:
    - {name: wiki, port: 80, protocol: HTTP, hostname: wiki.example.com}
---
apiVersion: gateway.networking.k8s.io/v1
kind: ListenerSet
metadata: {name: stranger, namespace: blog}
spec:
  parentRef: {name: edge, namespace: shop}
  listeners:
    - {name: blog, port: 80, protocol: HTTP, hostname: blog.example.com}
---
apiVersion: gateway.networking.k8s.io/v1
kind: ListenerSet
metadata: {name: with-login, namespace: wiki, annotations: {tunnel-operator.dev/access: 'emails: [a@example.com]'}}
spec:
  parentRef: {name: edge, namespace: shop}
  listeners:
    - {name: hr, port: 80, protocol: HTTP, hostname: hr.example.com}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: wiki
  namespace: wiki
spec:
  parentRefs: [{kind: ListenerSet, name: team}]
  hostnames: [wiki.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: hr
  namespace: wiki
spec:
  parentRefs: [{kind: ListenerSet, name: with-login}]
  hostnames: [hr.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
