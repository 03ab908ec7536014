# An Ingress needs no Tunnel written by hand. It builds on service.yaml, whose Service `web` it uses.
# Put your own base domain in place of example.com.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: blog
spec:
  ingressClassName: cloudflare-tunnel
  rules:
    - host: blog.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: web
                port: {name: http}
