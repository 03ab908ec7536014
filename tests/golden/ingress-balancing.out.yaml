reports:
  Ingress shop/slips:
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/proxy-next-upstream: \"always\" is not error, timeout, invalid_header, http_STATUS, non_idempotent or off"
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/session-cookie-name: \"a=b\" cannot be the name of a cookie"
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/session-cookie-path: it must be at most 256 letters, digits and signs, with no space or semicolon"
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/upstream-hash-by: $pid is not known; $remote_addr, $host, $uri, $args, $request_uri, $http_*, $cookie_* and $arg_* are"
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
        name: ingress/sticky
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          balancing:
            session:
              carrier:
                cookie:
                  attributes: ; Path=/cart; Domain=example.com; Max-Age=3600
                  name: cart
              lifetimeSeconds: null
              movesOnFailure: true
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /cart
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/hashed
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          balancing:
            hash:
              key:
              - header: x-user
              - path
              - query
              pods: 3
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /files
          retry:
            afterError: true
            afterStatuses:
            - 502
            afterTimeout: false
            backoffMs: 0
            methods: idempotent
            reusesPods: false
            tries: 10
            tryTimeoutMs: null
            windowMs: 5000
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
        isNarrow: true
        name: ingress/meshed
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          balancing: roundRobin
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /mesh
          retry:
            afterError: false
            afterStatuses: []
            afterTimeout: false
            backoffMs: 0
            methods: safe
            reusesPods: false
            tries: 3
            tryTimeoutMs: null
            windowMs: null
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/slips
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          balancing:
            session:
              carrier:
                cookie:
                  attributes: ; Path=/slips
                  name: INGRESSCOOKIE
              lifetimeSeconds: null
              movesOnFailure: false
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /slips
