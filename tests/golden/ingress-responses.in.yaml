# Rate limits, aliases, error pages, mirrors, and moved redirects and cookies.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: limited
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/limit-rps: '1'
    nginx.ingress.kubernetes.io/limit-rpm: '30'
    nginx.ingress.kubernetes.io/limit-burst-multiplier: '2'
    nginx.ingress.kubernetes.io/limit-connections: '4'
    nginx.ingress.kubernetes.io/limit-whitelist: '192.0.2.0/24'
    nginx.ingress.kubernetes.io/server-alias: 'store.example.com, wiki.example.com, ~^www'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/login', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: mounted
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/proxy-redirect-from: 'http://app.internal/'
    nginx.ingress.kubernetes.io/proxy-redirect-to: 'https://$host/app/'
    nginx.ingress.kubernetes.io/proxy-cookie-domain: 'app.internal shop.example.com'
    nginx.ingress.kubernetes.io/proxy-cookie-path: '/ /app/'
    nginx.ingress.kubernetes.io/default-backend: 'api'
    nginx.ingress.kubernetes.io/custom-http-errors: '503,404'
    nginx.ingress.kubernetes.io/disable-proxy-intercept-errors: 'true'
    nginx.ingress.kubernetes.io/limit-connections: '9'
    nginx.ingress.kubernetes.io/limit-allowlist: '2001:db8::/32'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/app', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: mirrored
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/mirror-target: 'http://api/copy$request_uri'
    nginx.ingress.kubernetes.io/mirror-host: 'copy.internal'
    nginx.ingress.kubernetes.io/mirror-request-body: 'off'
    kubernetes.io/ingress.allow-http: 'false'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: wiki.example.com
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: without
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/mirror-target: 'http://web.wiki$request_uri'
    nginx.ingress.kubernetes.io/custom-http-errors: '404'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: wiki.example.com
      http:
        paths:
          - {path: '/rest', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
