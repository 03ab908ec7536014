# Each filter that is served.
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
    - matches: [{path: {type: PathPrefix, value: /docs}}]
      filters:
        - {type: URLRewrite, urlRewrite: {hostname: docs.internal, path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}}
        - {type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: X-Team, value: shop}], remove: [Cookie]}}
        - {type: ResponseHeaderModifier, responseHeaderModifier: {add: [{name: X-Served-By, value: docs}]}}
        - {type: RequestMirror, requestMirror: {backendRef: {name: api, port: 80}, percent: 10}}
        - {type: CORS, cors: {allowOrigins: ["https://app.example.com"], allowMethods: [GET]}}
      backendRefs: [{name: web, port: 80}]
    - filters: [{type: RequestRedirect, requestRedirect: {hostname: www.example.com, statusCode: 301}}]
