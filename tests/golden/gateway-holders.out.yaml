reports:
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 5 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    tunnel-operator.dev/Public | True | Public | one record serves every name below
    it
  "HTTPRoute shop/both, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://both.apps.example.com
  "HTTPRoute shop/first, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://shop.apps.example.com
  "HTTPRoute wiki/both, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://both.apps.example.com
  "HTTPRoute wiki/reserved, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | False | HostnameNotAllowed | pay.apps.example.com
    is in pay.apps.example.com, which is not open to namespace wiki
  "HTTPRoute wiki/rival, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "tunnel-operator.dev/Public | False | SlugConflict | shop.apps.example.com is in use by a route in another namespace: choose another name, or ask the admin for a domains entry of that name that lists both"
tunnels:
  platform/gateway-shared:
    spec:
      className: default
      router:
        hostnames:
        - name: "*.apps.example.com"
        - name: shop.apps.example.com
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
        both.apps.example.com:
          isPublic: true
          namespaces:
          - shop
          - wiki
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
        name: first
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
          - shop.apps.example.com
        destinations:
        - host: web.wiki.svc
          port: 80
          portName: http
        name: rival
        namespace: wiki
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: /admin
      - attachments:
        - - 0
          - both.apps.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        name: both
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
          - both.apps.example.com
        destinations:
        - host: web.wiki.svc
          port: 80
          portName: http
        name: both
        namespace: wiki
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: /wiki
      - attachments:
        - - 0
          - pay.apps.example.com
        destinations:
        - host: web.wiki.svc
          port: 80
          portName: http
        name: reserved
        namespace: wiki
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
