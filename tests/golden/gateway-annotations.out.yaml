reports:
  Gateway shop/edge:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway shop/edge, listener http, with 7 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "HTTPRoute shop/external-auth, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "PartiallyInvalid | True | UnsupportedValue | Dropped Rule: rule 2 answers 500: ExternalAuth is served only with protocol HTTP"
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://external-auth.example.com
  "HTTPRoute shop/forwarded, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://forwarded.example.com
  "HTTPRoute shop/groups, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "PartiallyInvalid | True | UnsupportedValue | Dropped Rule: rule 2 answers 500: \"/$2\" needs each path of its rule to be a RegularExpression with group 2; a plain $ is %24"
  - tunnel-operator.dev/Public | True | Public | serving https://groups.example.com
  "HTTPRoute shop/guarded, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://guarded.example.com
  "HTTPRoute shop/loop, parent 0":
  - "Accepted | True | Accepted | it is attached, but its redirect to HTTPS is only for plain HTTP: a visitor who has HTTPS gets another rule, or else 404"
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://loop.example.com
  "HTTPRoute shop/mistyped, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "tunnel-operator.dev/Public | False | InvalidAnnotation | not served until this is mended: tunnel-operator.dev/denylist-source-range: \"office\" is not an address or a network, such as 203.0.113.0/24"
  "HTTPRoute shop/port-443, parent 0":
  - "Accepted | True | Accepted | it is attached, but the timeout of rule 1 allows more than Cloudflare may: a backend that is silent for about 2 minutes gives 524"
  - "ResolvedRefs | False | UnsupportedProtocol | that port of Service shop/secure looks like HTTPS, and gets plain HTTP: give the Service a BackendTLSPolicy, or the port the appProtocol http"
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://port-443.example.com
  Tunnel shop/gateway-edge:
  - "RoutesNotServed: HTTPRoute shop/mistyped: not served until this is mended: tunnel-operator.dev/denylist-source-range: \"office\" is not an address or a network, such as 203.0.113.0/24"
tunnels:
  shop/gateway-edge:
    spec:
      className: default
      router:
        hostnames:
        - name: external-auth.example.com
        - name: forwarded.example.com
        - name: groups.example.com
        - name: guarded.example.com
        - name: loop.example.com
        - name: port-443.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: edge
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        external-auth.example.com:
          isPublic: true
          namespaces:
          - shop
        forwarded.example.com:
          isPublic: true
          namespaces:
          - shop
        groups.example.com:
          isPublic: true
          namespaces:
          - shop
        guarded.example.com:
          isPublic: true
          namespaces:
          - shop
        loop.example.com:
          isPublic: true
          namespaces:
          - shop
        port-443.example.com:
          isPublic: true
          namespaces:
          - shop
      listeners:
      - certificates: []
        hostname: null
        isHttps: false
        port: 80
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - guarded.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        - host: api.shop.svc
          port: 80
          portName: http
        guard:
          allowed:
          - 192.0.2.0/24
          - 2001:db8::/32
          denied: []
          passwords:
            challenge: Basic realm=""
            users:
              ada: $apr1$pepper$q1evYAGW7H1ajwuBjp4yr1
          takesEither: false
        isFallback: true
        name: guarded
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - rateLimit:
              burstMultiplier: 5
              concurrent: null
              exempt: []
              perMinute: null
              perSecond: 10
          - guard
          - requestHeaders:
              add: []
              remove:
              - authorization
              set: []
          - relocate:
              cookieDomain: null
              cookiePath:
                from:
                - text: /
                to:
                - text: /app/
              redirect: null
          - errorPages:
              destination: 1
              edits:
              - action: set
                name: x-namespace
                value:
                - text: shop
              - action: set
                name: x-ingress-name
                value:
                - text: guarded
              - action: set
                name: x-service-name
                value:
                - text: web
              - action: set
                name: x-service-port
                value:
                - text: "80"
              sparesBackend: false
              statuses: []
          matches:
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - forwarded.example.com
        destinations:
        - host: sso.auth.svc
          port: 4180
        - host: web.shop.svc
          port: 80
          portName: http
        isFallback: true
        name: forwarded
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwardAuth:
              destination: 0
              edits:
              - action: set
                name: host
                value:
                - text: sso.auth
              protocol:
                authRequest:
                  alwaysSetsCookies: false
                  method: GET
                  signIn: null
              returned:
              - x-user
              target:
              - text: /verify
          matches:
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - mistyped.example.com
        destinations:
        - null
        isFallback: true
        name: mistyped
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
          - external-auth.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        - host: web.shop.svc
          port: 80
          portName: http
        isFallback: true
        name: external-auth
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwardAuth:
              destination: 0
              protocol:
                externalAuth:
                  maxBodyBytes: 512
                  passed:
                  - cookie
              target:
              - text: /check
              - path
              - queryMark
              - query
          matches:
          - isRestricted: true
            path:
              prefix: ""
        - backends: []
          matches:
          - isRestricted: true
            path:
              prefix: /grpc
      - attachments:
        - - 0
          - groups.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isFallback: true
        name: groups
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - rewriteTo:
            - text: /
            - group: 2
          matches:
          - path:
              regex: (?i)/api(/|$)(.*)
        - backends: []
          matches:
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - loop.example.com
        destinations: []
        isFallback: true
        name: loop
        namespace: shop
        rules:
        - backends: []
          filters:
          - redirect:
              host: null
              isHttps: true
              path: null
              port: null
              status: 302
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - port-443.example.com
        destinations:
        - host: secure.shop.svc
          port: 443
          portName: https
        isFallback: true
        name: port-443
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
          timeoutMs: 600000
      unpurged:
        external-auth.example.com: 1893456000000
        forwarded.example.com: 1893456000000
        groups.example.com: 1893456000000
        guarded.example.com: 1893456000000
        mistyped.example.com: 1893456000000
