# Forward authentication: by the visitor's own host, by a Service with and without a grant, and on the internet.
apiVersion: v1
kind: Service
metadata: {name: sso, namespace: auth, annotations: {tunnel-operator.dev/auth-for: 'shop, blog'}}
spec: {selector: {app: sso}, ports: [{name: http, port: 4180}]}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: for-sso, namespace: shop}
data: {X-Forwarded-Method: $request_method}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: site
  namespace: shop
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
          - {path: '/oauth2', pathType: Prefix, backend: {service: {name: api, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: own-host
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'https://$host/oauth2/auth'
    nginx.ingress.kubernetes.io/auth-signin: 'https://$host/oauth2/start?rd=$escaped_request_uri'
    nginx.ingress.kubernetes.io/auth-response-headers: 'X-Auth-Request-User, Authorization'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/admin', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: only-root
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'https://$host/check'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/spa', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: offered
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'http://sso.auth.svc.cluster.local:4180/verify'
    nginx.ingress.kubernetes.io/auth-method: 'post'
    nginx.ingress.kubernetes.io/auth-signin: 'https://sso.example.com/'
    nginx.ingress.kubernetes.io/auth-signin-redirect-param: 'next'
    nginx.ingress.kubernetes.io/auth-request-redirect: 'https://$host/hr'
    nginx.ingress.kubernetes.io/auth-always-set-cookie: 'true'
    nginx.ingress.kubernetes.io/auth-proxy-set-headers: 'shop/for-sso'
    nginx.ingress.kubernetes.io/auth-snippet: 'proxy_set_header X-Forwarded-Uri $request_uri;'
    nginx.ingress.kubernetes.io/auth-keepalive: '10'
    nginx.ingress.kubernetes.io/auth-cache-key: '$http_cookie'
    nginx.ingress.kubernetes.io/whitelist-source-range: '192.0.2.0/24, 2001:db8::/32'
    nginx.ingress.kubernetes.io/satisfy: 'any'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/hr', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: not-granted
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'http://web.wiki/verify'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/wiki', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: external
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'https://sso.example.net/verify'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/pay', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: by-address
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-url: 'http://169.254.1.1/'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/node', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: no-url
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/auth-signin: 'https://sso.example.com/'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/global', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
