# The objects that every case has.
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: cloudflare-tunnel}
spec: {controllerName: tunnel-operator.dev/default}
---
apiVersion: v1
kind: Namespace
metadata: {name: shop, labels: {edge: public}}
---
apiVersion: v1
kind: Namespace
metadata: {name: wiki, labels: {edge: private}}
---
apiVersion: v1
kind: Service
metadata: {name: web, namespace: shop}
spec: {selector: {app: web}, ports: [{name: http, port: 80}]}
---
apiVersion: v1
kind: Service
metadata: {name: api, namespace: shop}
spec: {selector: {app: api}, ports: [{name: http, port: 80}]}
---
apiVersion: v1
kind: Service
metadata: {name: secure, namespace: shop}
spec: {selector: {app: secure}, ports: [{name: https, port: 443}]}
---
apiVersion: v1
kind: Service
metadata: {name: grpc, namespace: shop}
spec: {selector: {app: grpc}, ports: [{name: grpc, port: 9000, appProtocol: kubernetes.io/h2c}]}
---
apiVersion: v1
kind: Service
metadata: {name: web, namespace: wiki}
spec: {selector: {app: web}, ports: [{name: http, port: 80}]}
---
apiVersion: v1
kind: Secret
metadata: {name: ca, namespace: shop}
stringData:
  ca.crt: |
    -----BEGIN CERTIFICATE-----
    MIIBeTCCAR+gAwIBAgIUasxm3dBrAlhmcRA6xJw6+JP7Jo4wCgYIKoZIzj0EAwIw
    ETEPMA0GA1UEAwwGZ29sZGVuMCAXDTI3MDEwMTAwMDkzN1oYDzIxMjYxMjA4MDAw
    OTM3WjARMQ8wDQYDVQQDDAZnb2xkZW4wWTATBgcqhkjOPQIBBggqhkjOPQMBBwNC
    AAQ/Kl22MYsrbqcP5FCJ3kR0PE5hs9JR4UFNofeuZzLqlO7fwjBldZBt9h+Ucu7j
    ulLCiFRGOFP0gqDscVS2vr6Lo1MwUTAdBgNVHQ4EFgQUPPq8XArhJ4gVuIhZaBuD
    fWgm7d8wHwYDVR0jBBgwFoAUPPq8XArhJ4gVuIhZaBuDfWgm7d8wDwYDVR0TAQH/
    BAUwAwEB/zAKBggqhkjOPQQDAgNIADBFAiBhYBWzrZjnOp8S4rrzvLMoNFFTrvql
    1yRdA/F46VLhYQIhAPpd1po6Gwm27eSI5ZVMRq0g97CCqC7S95jIlDZ/64AL
    -----END CERTIFICATE-----
---
apiVersion: v1
kind: Secret
metadata: {name: users, namespace: shop}
stringData: {auth: "ada:$apr1$pepper$q1evYAGW7H1ajwuBjp4yr1"}
