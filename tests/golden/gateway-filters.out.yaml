platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, Accepted: it is served by a Cloudflare tunnel"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "HTTPRoute shop/shop, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://shop.apps.example.com"
    "Listener web, with 1 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
    - "tunnel-operator.dev/Public=true, Public: one record serves every name below it"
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
      - host: web.shop.svc
        port: 80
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
