# Restrictions that the router cannot enforce, and one that is waived.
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
  name: admin
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-type: 'digest'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/admin', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: mutual
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-tls-secret: 'shop/ca'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "bank.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: waived
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/configuration-snippet: 'expires 1h;'
    tunnel-operator.dev/ignore-annotations: 'nginx.ingress.kubernetes.io/configuration-snippet'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/public', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
