reports:
  "BackendTLSPolicy shop/secure, parent 0":
  - Accepted | True | Accepted | its authorities are trusted
  - ResolvedRefs | True | ResolvedRefs | its authorities were found
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 2 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    tunnel-operator.dev/Public | True | Public | one record serves every name below
    it
  "HTTPRoute shop/shop, parent 0":
  - Accepted | True | Accepted | it is attached
  - >-
    ResolvedRefs | False | BackendNotFound | Service missing does not exist in this
    namespace
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://shop.apps.example.com
  "HTTPRoute wiki/wiki, parent 0":
  - Accepted | True | Accepted | it is attached
  - >-
    ResolvedRefs | False | RefNotPermitted | Service shop/web needs a
    ReferenceGrant for kind HTTPRoute in namespace wiki
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://wiki.apps.example.com
tunnels:
  platform/gateway-shared:
    spec:
      className: default
      router:
        hostnames:
        - name: "*.apps.example.com"
        labels:
          gateway.networking.k8s.io/gateway-name: shared
        shared: true
    table:
      authorities:
        ca-6c4d7b21902a28af.pem: |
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
      hasClusterAddress: false
      hosts:
        "*.apps.example.com":
          isPublic: true
          namespaces: []
        shop.apps.example.com:
          isPublic: true
          namespaces:
          - shop
        wiki.apps.example.com:
          isPublic: true
          namespaces:
          - wiki
      listeners:
      - certificates: []
        hostname: "*.apps.example.com"
        isHttps: false
        port: 80
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - shop.apps.example.com
        destinations:
        - host: secure.shop.svc
          port: 443
          portName: https
          tls:
            altNames: []
            authority: ca-6c4d7b21902a28af.pem
            serverName: secure.internal
        - host: grpc.shop.svc
          isHttp2: true
          port: 9000
          portName: grpc
        - null
        name: shop
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: /tls
        - backends:
          - destination: 1
            weight: 1
          matches:
          - path:
              prefix: /h2c
        - backends:
          - destination: 2
            weight: 1
          matches:
          - path:
              prefix: /missing
      - attachments:
        - - 0
          - wiki.apps.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        - null
        name: wiki
        namespace: wiki
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: /granted
        - backends:
          - destination: 1
            weight: 1
          matches:
          - isRestricted: true
            path:
              prefix: /refused
      unpurged:
        wiki.apps.example.com: 1893456000000
