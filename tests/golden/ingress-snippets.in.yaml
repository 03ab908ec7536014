# Headers, and snippets that are served or refused.
apiVersion: v1
kind: ConfigMap
metadata: {name: headers, namespace: shop}
data:
  X-Price: $5
  Content-Security-Policy: |
    default-src 'self';
    img-src *
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: site
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/custom-headers: 'shop/headers'
    nginx.ingress.kubernetes.io/configuration-snippet: |
      more_set_headers "Request-Id: $req_id";
      add_header X-Frame-Options DENY always;
      proxy_hide_header X-Powered-By;
      proxy_set_header Upgrade $http_upgrade;
      proxy_set_header X-Visitor $remote_addr;
    nginx.ingress.kubernetes.io/server-snippet: |
      more_clear_headers Server;
      location = /.well-known/caldav { return 301 $scheme://$host/dav; }
      location ~* ^/(config|data)/ { deny all; }
      location /metrics { return 404; }
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: gone
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/configuration-snippet: 'return 410 "<p>Gone</p>";'
    nginx.ingress.kubernetes.io/custom-headers: 'missing'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/old', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: denied
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/configuration-snippet: 'deny all;'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/internal', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: lua
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/configuration-snippet: |
      add_header A b;
      access_by_lua_block { ngx.exit(403) }
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/lua', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: rewriting
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/server-snippet: 'rewrite ^/a /b last;'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: cloud.example.com
      http:
        paths:
          - {path: '/app', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
