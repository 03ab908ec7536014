# The older Ingress wins a path, unless the newer one restricts it.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: older, namespace: shop, creationTimestamp: "2030-01-01T00:00:00Z"}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/a', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
          - {path: '/b', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: newer, namespace: shop, creationTimestamp: "2030-01-02T00:00:00Z"}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/a', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: guarded
  namespace: shop
  creationTimestamp: "2030-01-03T00:00:00Z"
  annotations:
    nginx.ingress.kubernetes.io/whitelist-source-range: '192.0.2.0/24'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/b', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
