# Serves a sample app at https://web.BASE_DOMAIN.
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: web
spec:
  slug: web
  service:
    name: web
---
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  selector: {app: web}
  ports:
    - {name: http, port: 80}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      containers:
        - name: web
          image: traefik/whoami
          readinessProbe:
            httpGet: {path: /, port: 80}
