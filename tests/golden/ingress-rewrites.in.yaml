# Patterns, rewrites and headers for the backend.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: docs
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/rewrite-target: '/$2'
    nginx.ingress.kubernetes.io/x-forwarded-prefix: '/docs'
    nginx.ingress.kubernetes.io/upstream-vhost: '$service_name.$namespace.svc'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/docs(/|$)(.*)', pathType: ImplementationSpecific, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: versions
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/use-regex: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/v[0-9]+/', pathType: ImplementationSpecific, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: unreadable
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/use-regex: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/(?=a)', pathType: ImplementationSpecific, backend: {service: {name: api, port: {number: 80}}}}
