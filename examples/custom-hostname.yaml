# The Service in service.yaml at a hostname of its own, with two connectors.
#
# This one is below the base domain. Any other must be in one of the chart's domains:
#
#   helm upgrade ... --set 'domains[0].name=example.org'
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: shop
spec:
  hostname: shop.example.com
  service:
    name: web
    port: http
  origin:
    hostHeader: web.internal
  connector:
    replicas: 2
