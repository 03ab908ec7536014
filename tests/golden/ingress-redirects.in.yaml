# Redirects to HTTPS, to an app root, between www and the bare name, and to another site.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: site
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/app-root: '/home'
    nginx.ingress.kubernetes.io/from-to-www-redirect: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  tls: [{hosts: [www.shop.example.com], secretName: unused}]
  rules:
    - host: "www.shop.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: moved
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/permanent-redirect: 'https://shop.example.com$request_uri'
    nginx.ingress.kubernetes.io/permanent-redirect-code: '308'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "old.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
