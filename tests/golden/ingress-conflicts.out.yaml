reports:
  Ingress shop/guarded:
  - "AddressListIncomplete: the allowed addresses are all IPv4, so the same people are turned away when they come by IPv6"
  Ingress shop/newer:
  - "RouteConflict: shop.example.com/a is taken by Ingress older, which came first"
  Ingress shop/older:
  - "RouteConflict: shop.example.com/b is not served, since Ingress guarded restricts it"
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
        name: ingress/older
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /a
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        guard:
          allowed:
          - 192.0.2.0/24
          denied: []
          passwords: null
          takesEither: false
        isNarrow: true
        name: ingress/guarded
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - guard
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - isRestricted: true
            path:
              prefix: /b
      unpurged:
        shop.example.com: 1893456000000
