# A canary by header, cookie and weight, and one with no rule to join.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: site, namespace: shop}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: canary
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/canary: 'true'
    nginx.ingress.kubernetes.io/canary-by-header: 'X-Beta'
    nginx.ingress.kubernetes.io/canary-by-cookie: 'beta'
    nginx.ingress.kubernetes.io/canary-weight: '10'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: stray
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/canary: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/other', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
