reports: {}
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
        destinations: []
        isNarrow: true
        name: ingress/away
        namespace: shop
        rules:
        - backends: []
          filters:
          - unlogged
          - redirectTo:
              status: 307
              url:
              - text: https://status.example.net/
          matches:
          - path:
              prefix: /away
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: secure.shop.svc
          port: 443
          portName: https
          tls:
            altNames: []
            authority: null
            serverName: secure.shop.svc
            trustsAnyone: true
        - host: api.shop.svc
          port: 80
          portName: http
          tls:
            altNames: []
            authority: null
            serverName: api.shop.svc
            trustsAnyone: true
        isNarrow: true
        name: ingress/through
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 100
          - destination: 1
            weight: 0
          canary:
            cookie: null
            header: x-team
            value:
              regex: (?s:.*)(?:^qa)(?s:.*)
          filters:
          - requireHttps
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          limits:
            bodyBytes: null
            readMs: null
            sendMs: 5000
          matches:
          - path:
              prefix: /through
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        - host: api.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/cors
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 100
          - destination: 1
            weight: 0
          canary:
            cookie: null
            header: x-team
            value:
              exact: qa
          filters:
          - cors:
              allowsCredentials: false
              exposed: X-Total
              headers: X-Team
              isNarrow: true
              maxAge: 60
              methods: GET
              origins:
              - https://app.example.net
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /cors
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
          - 2001:db8::/32
          denied: []
          passwords:
            challenge: Basic realm="Staff"
            users:
              ada: "{PLAIN}a"
          takesEither: false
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
                  attributes: ; Path=/cart; Max-Age=60; SameSite=Lax; Secure
                  name: INGRESSCOOKIE
              lifetimeSeconds: null
              movesOnFailure: false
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
        name: ingress/subset
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          balancing:
            hash:
              key:
              - parameter: user
              pods: 2
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /subset
      unpurged:
        shop.example.com: 1893456000000
