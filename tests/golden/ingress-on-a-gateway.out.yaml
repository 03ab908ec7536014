platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, Accepted: it is served by a Cloudflare tunnel"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "Listener web, with 1 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
    - "tunnel-operator.dev/Public=true, Public: one record serves every name below it"
    ingress/outside in wiki:
    - "NoMatchingListenerHostname: none of its hostnames fits a listener's"
    ingress/site in shop: []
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
      isNarrow: true
      name: ingress/site
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        filters:
        - forwarded
        matches:
        - path:
            prefix: ""
shop/ingress:
  reports: {}
  spec:
    connector: null
    router: null
    routes: []
    withheld: []
  table:
    authorities: {}
    hasClusterAddress: false
    hosts:
      shop.apps.example.com:
        isPublic: true
        namespaces:
        - shop
    listeners:
    - certificates: []
      hostname: null
      isHttps: false
      port: 0
    requiresLogin: false
    routes:
    - attachments:
      - - 0
        - shop.apps.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      isNarrow: true
      name: ingress/site
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        filters:
        - forwarded
        matches:
        - path:
            prefix: ""
wiki/ingress:
  reports: {}
  spec:
    connector: null
    router: null
    routes: []
    withheld: []
  table:
    authorities: {}
    hasClusterAddress: false
    hosts:
      wiki.example.com:
        isPublic: true
        namespaces:
        - wiki
    listeners:
    - certificates: []
      hostname: null
      isHttps: false
      port: 0
    requiresLogin: false
    routes:
    - attachments:
      - - 0
        - wiki.example.com
      destinations:
      - host: web.wiki.svc
        port: 80
      isNarrow: true
      name: ingress/outside
      namespace: wiki
      rules:
      - backends:
        - destination: 0
          weight: 1
        filters:
        - forwarded
        matches:
        - path:
            prefix: ""
