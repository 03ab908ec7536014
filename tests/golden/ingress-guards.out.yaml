reports:
  Ingress shop/no-secret:
  - "SecretNotFound: not served until Secret missing has an htpasswd file under the key auth"
  Ingress shop/office:
  - "AddressListIncomplete: the allowed addresses are all IPv4, so the same people are turned away when they come by IPv6"
  Ingress shop/staff:
  - "AddressListIncomplete: the denied addresses are all IPv4, so the same people get in when they come by IPv6"
  Tunnel shop/ingress:
  - "RoutesNotServed: Ingress shop/no-secret: not served until Secret missing has an htpasswd file under the key auth"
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
        name: ingress/open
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
              regex: (?i:/(.*)).*
            rank:
              lowered:
                from: 5
                to: 3
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        guard:
          allowed:
          - 192.0.2.0/24
          denied: []
          passwords: null
          takesEither: false
        isNarrow: true
        name: ingress/office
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
              prefix: /hr
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        guard:
          allowed: []
          denied:
          - 198.51.100.0/24
          passwords:
            challenge: Basic realm=""
            users:
              ada: $apr1$pepper$q1evYAGW7H1ajwuBjp4yr1
          takesEither: true
        isNarrow: true
        name: ingress/staff
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - guard
          - requestHeaders:
              add: []
              remove:
              - authorization
              set: []
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - isRestricted: true
            path:
              prefix: /staff
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/no-secret
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /vault
      unpurged:
        shop.example.com: 1893456000000
