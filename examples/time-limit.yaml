# Serves https://demo.BASE_DOMAIN for two hours, and is then deleted.
# It builds on service.yaml, whose Service `web` it uses.
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: demo
spec:
  slug: demo
  service: {name: web}
  ttl: 2h
