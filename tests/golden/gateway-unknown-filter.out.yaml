reports:
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 1 attached":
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
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "PartiallyInvalid | True | UnsupportedValue | Dropped Rule: rule 2 answers 500: a filter is not supported: unknown variant `ExtensionRef`, expected one of `RequestHeaderModifier`, `ResponseHeaderModifier`, `RequestMirror`, `RequestRedirect`, `URLRewrite`, `CORS`, `ExternalAuth`"
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://shop.apps.example.com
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
      authorities: {}
      hasClusterAddress: false
      hosts:
        "*.apps.example.com":
          isPublic: true
          namespaces: []
        shop.apps.example.com:
          isPublic: true
          namespaces:
          - shop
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
        - backends: []
          matches:
          - isRestricted: true
            path:
              prefix: /admin
      unpurged:
        shop.apps.example.com: 1893456000000
