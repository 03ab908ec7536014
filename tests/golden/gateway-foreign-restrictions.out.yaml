platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, Accepted: it is served by a Cloudflare tunnel"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "HTTPRoute shop/kong, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://c.apps.example.com"
    "HTTPRoute shop/nginx, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://b.apps.example.com"
    "HTTPRoute shop/other-domain, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://a.apps.example.com"
    "Listener web, with 3 attached":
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
      a.apps.example.com:
        isPublic: true
        namespaces:
        - shop
      b.apps.example.com:
        isPublic: true
        namespaces:
        - shop
      c.apps.example.com:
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
        - c.apps.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      name: kong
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
        - b.apps.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      name: nginx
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
        - a.apps.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      name: other-domain
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - path:
            prefix: ""
