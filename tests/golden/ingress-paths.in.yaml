# Each type of path, a wildcard host, a rule with no host, a default backend and a missing Service.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {name: site, namespace: shop}
spec:
  ingressClassName: cloudflare-tunnel
  defaultBackend: {service: {name: web, port: {number: 80}}}
  rules:
    - host: "shop.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
          - {path: '/api', pathType: Prefix, backend: {service: {name: api, port: {name: http}}}}
          - {path: '/health', pathType: Exact, backend: {service: {name: api, port: {number: 80}}}}
          - {path: '/static/*', pathType: ImplementationSpecific, backend: {service: {name: web, port: {number: 80}}}}
          - {path: '/missing', pathType: Prefix, backend: {service: {name: missing, port: {number: 80}}}}
    - host: "*.pr.example.com"
      http:
        paths:
          - {path: '/', pathType: Prefix, backend: {service: {name: web, port: {number: 80}}}}
    - http:
        paths:
          - {path: '/robots.txt', pathType: Exact, backend: {service: {name: api, port: {number: 80}}}}
