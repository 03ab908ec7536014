reports:
  Gateway platform/shared:
  - Accepted | True | ListenersNotValid | listener raw cannot be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener raw, with 0 attached":
  - >-
    Accepted | False | UnsupportedProtocol | TCP is not served; only HTTP and HTTPS
    are
  - Programmed | False | Invalid | TCP is not served; only HTTP and HTTPS are
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "Gateway platform/shared, listener tls, with 0 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | False | Invalid | it has no certificate, and serves only through
    Cloudflare
  - >-
    ResolvedRefs | False | InvalidCertificateRef | there is no Secret
    platform/missing with tls.crt and tls.key
  "Gateway platform/shared, listener web, with 2 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "HTTPRoute shop/no-hostname, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "tunnel-operator.dev/Public | False | NoHostname | no record leads to it: give it hostnames"
  "HTTPRoute shop/shop, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://shop.example.com
  "HTTPRoute wiki/wiki, parent 0":
  - >-
    Accepted | False | NotAllowedByListeners | no listener's allowedRoutes takes
    this kind of route from this namespace
  - ResolvedRefs | True | ResolvedRefs | its backends were found
tunnels:
  platform/gateway-shared:
    spec:
      className: default
      router:
        hostnames:
        - name: shop.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: shared
        shared: true
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        shop.example.com:
          isPublic: true
          namespaces:
          - shop
      listeners:
      - certificates: []
        hostname: null
        isHttps: false
        port: 80
      - certificates: []
        hostname: own.example.com
        isHttps: true
        port: 443
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        name: shop
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - null
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        name: no-hostname
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: /robots.txt
