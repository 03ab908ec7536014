# An Ingress that cloudflared's own rules serve, beside a withheld path.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: site
  namespace: shop
  annotations:
    tunnel-operator.dev/router: 'false'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
          - {path: '/api', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: admin
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'https://sso.example.com'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/admin', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
