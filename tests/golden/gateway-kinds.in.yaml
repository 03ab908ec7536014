# GRPCRoute on a Gateway of one namespace, and a kind that is not served.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners: [{name: http, port: 80, protocol: HTTP}]
  tls: {backend: {clientCertificateRef: {name: missing}}}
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
    - matches:
        - method: {service: shop.Orders, method: List}
        - method: {service: shop.Carts}
        - method: {method: Check}
          headers: [{name: version, value: two}]
        - method: {type: RegularExpression, service: "shop[.].+"}
      backendRefs: [{name: web, port: 80}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: TLSRoute
metadata:
  name: tls
  namespace: shop
spec:
  parentRefs: [{name: edge}]
  hostnames: [tls.example.com]
  rules:
    - backendRefs: [{name: web, port: 80}]
