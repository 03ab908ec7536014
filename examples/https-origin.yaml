# Serves https://secure.BASE_DOMAIN from an app that speaks HTTPS and HTTP/2 with a private certificate.
# It needs a Secret like those that cert-manager writes. To make one by hand:
#
#   openssl req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt \
#     -subj /CN=secure.internal -addext subjectAltName=DNS:secure.internal
#   kubectl create secret generic secure-tls --from-file=tls.key --from-file=tls.crt --from-file=ca.crt=tls.crt
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: secure
spec:
  slug: secure
  service: {name: secure, scheme: https}
  origin:
    caSecret: {name: secure-tls}
    serverName: secure.internal
    http2: true
---
apiVersion: v1
kind: Service
metadata:
  name: secure
spec:
  selector: {app: secure}
  ports:
    - {name: https, port: 443, targetPort: 8443}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: secure
spec:
  selector:
    matchLabels: {app: secure}
  template:
    metadata:
      labels: {app: secure}
    spec:
      containers:
        - name: secure
          image: traefik/whoami
          args: [--port=8443, --cert=/tls/tls.crt, --key=/tls/tls.key]
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: secure-tls}
