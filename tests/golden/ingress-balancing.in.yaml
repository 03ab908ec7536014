# Sessions, hashes and retries, and values that are done without since they would leave their place.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sticky
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/affinity: 'cookie'
    nginx.ingress.kubernetes.io/session-cookie-name: 'cart'
    nginx.ingress.kubernetes.io/session-cookie-expires: '3600'
    nginx.ingress.kubernetes.io/session-cookie-domain: 'example.com'
    nginx.ingress.kubernetes.io/session-cookie-change-on-failure: 'true'
    nginx.ingress.kubernetes.io/upstream-hash-by: '$uri'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /cart, pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: hashed
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/upstream-hash-by: '$http_x_user$request_uri'
    nginx.ingress.kubernetes.io/upstream-hash-by-subset: 'true'
    nginx.ingress.kubernetes.io/proxy-next-upstream: 'error http_502'
    nginx.ingress.kubernetes.io/proxy-next-upstream-tries: '0'
    nginx.ingress.kubernetes.io/proxy-next-upstream-timeout: '5'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /files, pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: meshed
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/service-upstream: 'true'
    nginx.ingress.kubernetes.io/load-balance: 'round_robin'
    nginx.ingress.kubernetes.io/proxy-next-upstream: 'off'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /mesh, pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: slips
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/affinity: 'cookie'
    nginx.ingress.kubernetes.io/session-cookie-name: 'a=b'
    nginx.ingress.kubernetes.io/session-cookie-path: '/; Domain=example.org'
    nginx.ingress.kubernetes.io/upstream-hash-by: '$pid'
    nginx.ingress.kubernetes.io/proxy-next-upstream: 'always'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /slips, pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
