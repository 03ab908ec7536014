# The annotations of STRRL's controller, and of AWS's and Azure's.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: strrl
  namespace: shop
  annotations:
    cloudflare-tunnel-ingress-controller.strrl.dev/backend-protocol: 'https'
    cloudflare-tunnel-ingress-controller.strrl.dev/http2-origin: 'true'
    cloudflare-tunnel-ingress-controller.strrl.dev/http-host-header: 'app.internal'
    cloudflare-tunnel-ingress-controller.strrl.dev/origin-server-name: 'secure.internal'
    cloudflare-tunnel-ingress-controller.strrl.dev/proxy-ssl-verify: 'on'
    cloudflare-tunnel-ingress-controller.strrl.dev/no-tls-verify: 'false'
    cloudflare-tunnel-ingress-controller.strrl.dev/connect-timeout: '5s'
    cloudflare-tunnel-ingress-controller.strrl.dev/tls-timeout: '2s'
    cloudflare-tunnel-ingress-controller.strrl.dev/disable-chunked-encoding: 'true'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: secure, port: {number: 443}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: aws
  namespace: shop
  annotations:
    alb.ingress.kubernetes.io/scheme: 'internet-facing'
    alb.ingress.kubernetes.io/backend-protocol: 'HTTPS'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/aws', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: azure
  namespace: shop
  annotations:
    appgw.ingress.kubernetes.io/backend-protocol: 'http'
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: '/azure', pathType: Prefix, backend: {service: {name: secure, port: {number: 443}}}}
