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
        - host: api.shop.svc
          port: 80
          portName: http
        - host: web.shop.svc
          port: 80
          portName: http
        name: shop
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - rewrite:
              host: docs.internal
              path:
                prefix: /
          - requestHeaders:
              add: []
              remove:
              - cookie
              set:
              - - x-team
                - shop
          - responseHeaders:
              add:
              - - x-served-by
                - docs
              remove: []
              set: []
          - mirror:
              denominator: 100
              destination: 0
              numerator: 10
          - cors:
              allowsCredentials: false
              exposed: null
              headers: null
              maxAge: 5
              methods: GET
              origins:
              - https://app.example.com
          matches:
          - path:
              prefix: /docs
        - backends: []
          filters:
          - redirect:
              host: www.example.com
              isHttps: null
              path: null
              port: null
              status: 301
          matches:
          - path:
              prefix: ""
      unpurged:
        shop.apps.example.com: 1893456000000
