reports:
  Ingress shop/admin:
  - "RestrictionNotSupported: not served, since it would be open to everyone without the effect of nginx.ingress.kubernetes.io/auth-type. If that keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  Ingress shop/mutual:
  - "RestrictionNotSupported: not served, since it would be open to everyone without the effect of nginx.ingress.kubernetes.io/auth-tls-secret. If that keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  Tunnel shop/ingress:
  - "RoutesNotServed: Ingress shop/admin (and 1 more): not served, since it would be open to everyone without the effect of nginx.ingress.kubernetes.io/auth-type. If that keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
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
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/admin
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /admin
      - attachments:
        - - 0
          - bank.example.com
        destinations: []
        isNarrow: true
        name: ingress/mutual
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
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/waived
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
              prefix: /public
      unpurged:
        bank.example.com: 1893456000000
        shop.example.com: 1893456000000
