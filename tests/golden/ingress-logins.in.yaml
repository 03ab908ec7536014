# A login for a hostname, a rival login, and one that cannot be read.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: site
  namespace: shop
  creationTimestamp: "2030-01-01T00:00:00Z"
  annotations:
    tunnel-operator.dev/access: '{emailDomains: [example.com]}'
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
  name: rival
  namespace: shop
  creationTimestamp: "2030-01-02T00:00:00Z"
  annotations:
    tunnel-operator.dev/access: '{emails: [guest@example.org]}'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/api', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: typo
  namespace: shop
  annotations:
    tunnel-operator.dev/access: '{email: [a@example.com]}'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "typo.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
