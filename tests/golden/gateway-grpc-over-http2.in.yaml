# A shared Gateway whose owner has chosen http2 serves gRPC. The HTTPRoute's origins are made canonical.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: edge
  namespace: shop
  annotations: {tunnel-operator.dev/connector: "protocol: http2"}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners: [{name: http, port: 80, protocol: HTTP, allowedRoutes: {namespaces: {from: All}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: rpc, namespace: shop}
spec:
  parentRefs: [{name: edge}]
  hostnames: [rpc.example.com]
  rules: [{backendRefs: [{name: grpc, port: 9000}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: api, namespace: shop}
spec:
  parentRefs: [{name: edge}]
  hostnames: [api.example.com]
  rules:
    - filters: [{type: CORS, cors: {allowOrigins: ["HTTPS://App.example.com:443", "http://app.example.com:443"]}}]
      backendRefs: [{name: api, port: 80}]
