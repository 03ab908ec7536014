reports:
  Ingress shop/gone:
  - "InvalidConfigMap: served without custom-headers: there is no ConfigMap missing with 1 to 64 headers"
  Ingress shop/lua:
  - "RestrictionNotSupported: not served, since nginx.ingress.kubernetes.io/configuration-snippet: the block \"access_by_lua_block\" cannot be read: \"ngx.exit(403)\" does not end with a semicolon. If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  Ingress shop/rewriting:
  - "RestrictionNotSupported: not served, since nginx.ingress.kubernetes.io/server-snippet: \"rewrite ^/a /b last\" is not served; only header directives, return and deny all are. If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  Tunnel shop/ingress:
  - "RoutesNotServed: Ingress shop/lua (and 1 more): not served, since nginx.ingress.kubernetes.io/configuration-snippet: the block \"access_by_lua_block\" cannot be read: \"ngx.exit(403)\" does not end with a semicolon. If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        hostnames:
        - name: shop.example.com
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
        port: 0
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/site
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - forwarded
          - editRequest:
            - action: set
              name: x-visitor
              value:
              - visitorAddress
          - bufferWhatFits:
              waitsLong: false
          - editResponse:
            - action: set
              name: server
              value: []
            - action: set
              name: x-powered-by
              value: []
            - action: set
              name: request-id
              value:
              - header: x-request-id
            - action: add
              name: x-frame-options
              value:
              - text: DENY
          - editResponse:
            - action: set
              name: content-security-policy
              value:
              - text: default-src 'self'; img-src *
            - action: set
              name: x-price
              value:
              - text: $5
          matches:
          - path:
              prefix: ""
        - backends: []
          filters:
          - editResponse:
            - action: set
              name: server
              value: []
          - redirectTo:
              status: 301
              url:
              - scheme
              - text: "://"
              - host
              - text: /dav
          - editResponse:
            - action: set
              name: content-security-policy
              value:
              - text: default-src 'self'; img-src *
            - action: set
              name: x-price
              value:
              - text: $5
          matches:
          - path:
              exact: /.well-known/caldav
        - backends: []
          filters:
          - editResponse:
            - action: set
              name: server
              value: []
          - respond: 403
          - editResponse:
            - action: set
              name: content-security-policy
              value:
              - text: default-src 'self'; img-src *
            - action: set
              name: x-price
              value:
              - text: $5
          matches:
          - isRestricted: true
            path:
              regex: (?s:.*)(?i:^/(config|data)/)(?s:.*)
            rank: first
        - backends: []
          filters:
          - editResponse:
            - action: set
              name: server
              value: []
          - respond: 404
          - editResponse:
            - action: set
              name: content-security-policy
              value:
              - text: default-src 'self'; img-src *
            - action: set
              name: x-price
              value:
              - text: $5
          matches:
          - isRestricted: true
            path:
              startsWith: /metrics
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/gone
        namespace: shop
        rules:
        - backends: []
          filters:
          - respondWith:
              html: <p>Gone</p>
              status: 410
          - editResponse:
            - action: set
              name: server
              value: []
          matches:
          - isRestricted: true
            path:
              prefix: /old
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/denied
        namespace: shop
        rules:
        - backends: []
          filters:
          - respond: 403
          - editResponse:
            - action: set
              name: server
              value: []
          matches:
          - isRestricted: true
            path:
              prefix: /internal
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/lua
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /lua
      - attachments:
        - - 0
          - cloud.example.com
        destinations: []
        isNarrow: true
        name: ingress/rewriting
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              startsWith: /
            rank: first
      unpurged:
        cloud.example.com: 1893456000000
        shop.example.com: 1893456000000
