# One connector serves two hostnames. It builds on service.yaml, whose Service `web` it uses.
#
#   https://shop.BASE_DOMAIN/api and below   api
#   https://shop.BASE_DOMAIN, other paths    web
#   https://shop-api.BASE_DOMAIN             api, which sees Host: api.internal
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: shop
spec:
  slug: shop
  service: {name: web}
  routes:
    - path: /api
      service: {name: api}
    - slug: shop-api
      service: {name: api}
      origin: {hostHeader: api.internal}
---
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  selector: {app: api}
  ports:
    - {name: http, port: 80}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  selector:
    matchLabels: {app: api}
  template:
    metadata:
      labels: {app: api}
    spec:
      containers:
        - name: api
          image: traefik/whoami
