reports:
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 3 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    tunnel-operator.dev/Public | True | Public | one record serves every name below
    it
  "HTTPRoute shop/kong, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | False | RestrictionNotSupported | the route is
    closed, since it would be open to everyone without the effect of konghq.com/plugins.
    If that keeps no one out, name it in the annotation
    tunnel-operator.dev/ignore-annotations. For a login, add the annotation tunnel-operator.dev/access
  "HTTPRoute shop/nginx, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | False | RestrictionNotSupported | the route is
    closed, since it would be open to everyone without the effect of
    nginx.ingress.kubernetes.io/whitelist-source-range. Only an Ingress or a route can have that, and a
    route only with the prefix tunnel-operator.dev/. For a login, add the annotation
    tunnel-operator.dev/access
  "HTTPRoute shop/other-domain, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | False | RestrictionNotSupported | the route is
    closed, since it would be open to everyone without the effect of
    tunnel-operator.io/access. If that keeps no one out, name it in the annotation
    tunnel-operator.dev/ignore-annotations. For a login, add the annotation tunnel-operator.dev/access
  Tunnel platform/gateway-shared:
  - "RoutesNotServed: HTTPRoute shop/kong (and 2 more): the route is closed, since it would be open to everyone without the effect of konghq.com/plugins. If that keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations. For a login, add the annotation tunnel-operator.dev/access"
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
      listeners:
      - certificates: []
        hostname: "*.apps.example.com"
        isHttps: false
        port: 80
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - a.apps.example.com
        destinations:
        - null
        name: other-domain
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - b.apps.example.com
        destinations:
        - null
        name: nginx
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - c.apps.example.com
        destinations:
        - null
        name: kong
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: ""
