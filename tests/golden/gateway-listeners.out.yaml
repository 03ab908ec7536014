platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, ListenersNotValid: listener raw cannot be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "HTTPRoute shop/no-hostname, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=false, NoHostname: no record leads to it: give it hostnames"
    "HTTPRoute shop/shop, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://shop.example.com"
    "HTTPRoute wiki/wiki, parent 0":
    - "Accepted=false, NotAllowedByListeners: no listener's allowedRoutes takes HTTPRoutes from this namespace"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    "Listener raw, with 0 attached":
    - "Accepted=false, UnsupportedProtocol: TCP is not served; only HTTP and HTTPS are"
    - "Programmed=false, Invalid: TCP is not served; only HTTP and HTTPS are"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
    "Listener tls, with 0 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=false, Invalid: it has no certificate, and serves only through Cloudflare"
    - "ResolvedRefs=false, InvalidCertificateRef: there is no Secret platform/missing with tls.crt and tls.key"
    "Listener web, with 2 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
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
        - null
      destinations:
      - host: api.shop.svc
        port: 80
      name: no-hostname
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - path:
            prefix: /robots.txt
    - attachments:
      - - 0
        - shop.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      name: shop
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - path:
            prefix: ""
