# The finer options of redirects, CORS, canaries, passwords and sessions.
apiVersion: v1
kind: Secret
metadata: {name: by-name, namespace: shop}
stringData: {ada: "{PLAIN}a"}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: away
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/temporal-redirect: 'https://status.example.net/'
    nginx.ingress.kubernetes.io/temporal-redirect-code: '307'
    nginx.ingress.kubernetes.io/ssl-redirect: 'false'
    nginx.ingress.kubernetes.io/enable-access-log: 'false'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/away', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: through
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/ssl-passthrough: 'true'
    nginx.ingress.kubernetes.io/force-ssl-redirect: 'true'
    nginx.ingress.kubernetes.io/proxy-send-timeout: '5'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/through', pathType: Prefix, backend: {service: {name: secure, port: {number: 443}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: cors
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/enable-cors: 'true'
    nginx.ingress.kubernetes.io/cors-allow-origin: 'https://app.example.net'
    nginx.ingress.kubernetes.io/cors-allow-credentials: 'false'
    nginx.ingress.kubernetes.io/cors-allow-headers: 'X-Team'
    nginx.ingress.kubernetes.io/cors-allow-methods: 'GET'
    nginx.ingress.kubernetes.io/cors-expose-headers: 'X-Total'
    nginx.ingress.kubernetes.io/cors-max-age: '60'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/cors', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: by-value
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/canary: 'true'
    nginx.ingress.kubernetes.io/canary-by-header: 'X-Team'
    nginx.ingress.kubernetes.io/canary-by-header-value: 'qa'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/cors', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: by-pattern
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/canary: 'true'
    nginx.ingress.kubernetes.io/canary-by-header: 'X-Team'
    nginx.ingress.kubernetes.io/canary-by-header-pattern: '^qa'
    nginx.ingress.kubernetes.io/affinity-canary-behavior: 'sticky'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/through', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: staff
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/allowlist-source-range: '192.0.2.0/24, 2001:db8::/32'
    nginx.ingress.kubernetes.io/auth-type: 'basic'
    nginx.ingress.kubernetes.io/auth-secret: 'by-name'
    nginx.ingress.kubernetes.io/auth-secret-type: 'auth-map'
    nginx.ingress.kubernetes.io/auth-realm: 'Staff'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/staff', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sticky
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/affinity: 'cookie'
    nginx.ingress.kubernetes.io/affinity-mode: 'persistent'
    nginx.ingress.kubernetes.io/session-cookie-samesite: 'lax'
    nginx.ingress.kubernetes.io/session-cookie-secure: 'true'
    nginx.ingress.kubernetes.io/session-cookie-max-age: '60'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/cart', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: subset
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/upstream-hash-by: '$arg_user'
    nginx.ingress.kubernetes.io/upstream-hash-by-subset: 'true'
    nginx.ingress.kubernetes.io/upstream-hash-by-subset-size: '2'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/subset', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
