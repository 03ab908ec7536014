reports:
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 4 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    tunnel-operator.dev/Public | True | Public | one record serves every name below
    it
  "HTTPRoute shop/narrower, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://staff.apps.example.com
  "HTTPRoute shop/shop, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://shop.apps.example.com
  "HTTPRoute shop/typo, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "tunnel-operator.dev/Public | False | InvalidAnnotation | not served until this is mended: annotation tunnel-operator.dev/acess is not known; a login is tunnel-operator.dev/access, and pod settings are tunnel-operator.dev/connector"
  "HTTPRoute shop/wider, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | False | AccessConflict | it is closed at
    guests.apps.example.com, since it would let in people whom the Gateway's login keeps out
tunnels:
  platform/gateway-shared:
    spec:
      className: default
      router:
        hostnames:
        - access:
            emailDomains:
            - example.com
          name: "*.apps.example.com"
        - access:
            emails:
            - ada@example.com
          name: staff.apps.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: shared
        shared: true
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        "*.apps.example.com":
          audience: audience-of-*.apps.example.com
          isPublic: true
          login: f93f6818d6babbe1
          namespaces: []
        guests.apps.example.com:
          audience: audience-of-*.apps.example.com
          isPublic: true
          login: f93f6818d6babbe1
          namespaces:
          - shop
        shop.apps.example.com:
          audience: audience-of-*.apps.example.com
          isPublic: true
          login: f93f6818d6babbe1
          namespaces:
          - shop
        staff.apps.example.com:
          audience: audience-of-staff.apps.example.com
          isPublic: true
          login: 41b6f63ac04978a3
          namespaces:
          - shop
        typo.apps.example.com:
          isPublic: true
          login: unreadable
          namespaces:
          - shop
      listeners:
      - certificates: []
        hostname: "*.apps.example.com"
        isHttps: false
        port: 80
      requiresLogin: true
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
      - attachments:
        - - 0
          - staff.apps.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        login: 41b6f63ac04978a3
        name: narrower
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
          - guests.apps.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        login: 9fe5ada598278a23
        name: wider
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
          - typo.apps.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        login: unreadable
        name: typo
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
