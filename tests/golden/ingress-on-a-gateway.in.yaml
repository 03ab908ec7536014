# The admin's Gateway serves the Ingresses that its listener admits.
# flag: --domains=[{name: apps.example.com, gateways: [platform]}]
# flag: --ingress-gateway=platform/shared
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shared, namespace: platform}
spec:
  gatewayClassName: cloudflare-tunnel
  listeners:
    - {name: web, protocol: HTTP, port: 80, hostname: "*.apps.example.com", allowedRoutes: {namespaces: {from: All}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: site, namespace: shop}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.apps.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: outside, namespace: wiki}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "wiki.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
