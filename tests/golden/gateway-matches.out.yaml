platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, Accepted: it is served by a Cloudflare tunnel"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "HTTPRoute shop/shop, parent 0":
    - "Accepted=true, Accepted: it is attached, but these have no effect: retry of rule 2"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://shop.apps.example.com"
    "Listener web, with 1 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
    - "tunnel-operator.dev/Public=true, Public: one record serves every name below it"
  spec:
    className: default
    connector:
      replicas: 3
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
      - host: web.shop.svc
        port: 80
      name: shop
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - method: GET
          path:
            exact: /health
        - headers:
          - - x-beta
            - exact: always
          path:
            regex: /v[0-9]+/.*
          query:
          - - page
            - regex: "[0-9]+"
        timeoutMs: 90000
      - backends:
        - destination: 1
          weight: 90
        - destination: 0
          weight: 10
        matches:
        - path:
            prefix: ""
