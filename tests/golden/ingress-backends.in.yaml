# HTTPS with and without a check, gRPC, a tcp backend, and a record that the user manages.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: unchecked, namespace: shop}
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/a', pathType: Prefix, backend: {service: {name: secure, port: {number: 443}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: checked
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/backend-protocol: 'HTTPS'
    nginx.ingress.kubernetes.io/proxy-ssl-verify: 'on'
    nginx.ingress.kubernetes.io/proxy-ssl-secret: 'shop/ca'
    nginx.ingress.kubernetes.io/proxy-ssl-name: 'secure.internal'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/b', pathType: Prefix, backend: {service: {name: secure, port: {number: 443}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: grpc
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/backend-protocol: 'GRPC'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/c', pathType: Prefix, backend: {service: {name: grpc, port: {number: 9000}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: raw
  namespace: shop
  annotations:
    cloudflare-tunnel-ingress-controller.strrl.dev/backend-protocol: 'tcp'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "raw.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: manual
  namespace: shop
  annotations:
    cloudflare-tunnel-ingress-controller.strrl.dev/disable-dns-management: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: "manual.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
