# A preview environment for the Service in service.yaml. It removes itself ten minutes after the
# last heartbeat. A CI job holds it with either of:
#
#   kubectl tunnel keepalive preview
#   kubectl annotate --overwrite tunnel/preview tunnel-operator.dev/heartbeat="$(date)"
#
# It has no owner, so it needs the role in ci.yaml. A developer adds `owner: THEIR_USERNAME` to the
# spec, and it then counts against their quota.
#
# It names no slug, so it gets one that is hard to guess: `kubectl get tunnel preview` shows the URL.
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: preview
spec:
  service:
    name: web
  lease:
    timeoutSeconds: 600
