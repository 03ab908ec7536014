reports:
  Tunnel shop/site:
  - db.example.com goes to tcp://grpc.shop.svc:Some(9000)
  - "RouteConflict: two routes match site.example.com/api: the first is served, so remove the other"
tunnels:
  shop/site:
    spec: null
    table:
      authorities:
        ca-6c4d7b21902a28af.pem: |
          -----BEGIN CERTIFICATE-----
          MIIBeTCCAR+gAwIBAgIUasxm3dBrAlhmcRA6xJw6+JP7Jo4wCgYIKoZIzj0EAwIw
          ETEPMA0GA1UEAwwGZ29sZGVuMCAXDTI3MDEwMTAwMDkzN1oYDzIxMjYxMjA4MDAw
          OTM3WjARMQ8wDQYDVQQDDAZnb2xkZW4wWTATBgcqhkjOPQIBBggqhkjOPQMBBwNC
          AAQ/Kl22MYsrbqcP5FCJ3kR0PE5hs9JR4UFNofeuZzLqlO7fwjBldZBt9h+Ucu7j
          ulLCiFRGOFP0gqDscVS2vr6Lo1MwUTAdBgNVHQ4EFgQUPPq8XArhJ4gVuIhZaBuD
          fWgm7d8wHwYDVR0jBBgwFoAUPPq8XArhJ4gVuIhZaBuDfWgm7d8wDwYDVR0TAQH/
          BAUwAwEB/zAKBggqhkjOPQQDAgNIADBFAiBhYBWzrZjnOp8S4rrzvLMoNFFTrvql
          1yRdA/F46VLhYQIhAPpd1po6Gwm27eSI5ZVMRq0g97CCqC7S95jIlDZ/64AL
          -----END CERTIFICATE-----
      hasClusterAddress: false
      hosts:
        "*.preview.example.com":
          isPublic: true
          namespaces:
          - shop
        db.example.com:
          isPublic: true
          namespaces:
          - shop
        secure.example.com:
          isPublic: true
          namespaces:
          - shop
        site.example.com:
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
          - "*.preview.example.com"
        destinations:
        - connectTimeoutMs: 30000
          host: web.shop.svc
          port: 80
          portName: http
        name: tunnel/site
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
          - one.preview.example.com
        destinations: []
        name: tunnel/site
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              startsWith: /.
            rank: first
      - attachments:
        - - 0
          - secure.example.com
        destinations:
        - connectTimeoutMs: 40000
          host: secure.shop.svc
          isHttp2: true
          port: 443
          portName: https
          tls:
            altNames: []
            authority: ca-6c4d7b21902a28af.pem
            serverName: secure.internal
        name: tunnel/site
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
          - site.example.com
        destinations:
        - connectTimeoutMs: 5000
          host: web.shop.svc
          idleConnections: 8
          port: 80
          portName: http
        - connectTimeoutMs: 30000
          host: api.shop.svc
          port: 80
          portName: http
        - null
        name: tunnel/site
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - rewrite:
              host: web.internal
              path: null
          - buffer
          matches:
          - path:
              prefix: ""
        - backends:
          - destination: 1
            weight: 1
          matches:
          - path:
              prefix: /api
        - backends: []
          filters:
          - respond: 204
          matches:
          - path:
              exact: /api
            rank:
              length: 5
        - backends: []
          filters:
          - respond: 410
          matches:
          - isRestricted: true
            path:
              prefix: /old
        - backends: []
          filters:
          - withhold
          matches:
          - path:
              prefix: /missing
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /admin
            rank:
              length: 7
      unpurged:
        one.preview.example.com: 1893456000000
        site.example.com: 1893456000000
