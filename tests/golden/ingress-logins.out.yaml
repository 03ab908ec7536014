reports:
  Ingress shop/rival:
  - "AccessConflict: it is closed at shop.example.com, since an older route gives that hostname another login"
  Ingress shop/typo:
  - "InvalidAnnotation: not served until this is mended: annotation tunnel-operator.dev/access cannot be read: unknown field `email`, expected one of `emails`, `emailDomains`, `groups`, `identityProviderGroups`, `serviceTokens`, `exempt`; write it as {emails: [dev@example.com], emailDomains: [example.com], groups: [NAME], serviceTokens: [ID], exempt: [/webhook]}"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        hostnames:
        - access:
            emailDomains:
            - example.com
          name: shop.example.com
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        shop.example.com:
          audience: audience-of-shop.example.com
          isPublic: true
          login: f93f6818d6babbe1
          namespaces:
          - shop
        typo.example.com:
          isPublic: true
          login: unreadable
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
          - typo.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        login: unreadable
        name: ingress/typo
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
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        login: f93f6818d6babbe1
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
          - isRestricted: true
            path:
              prefix: ""
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        isNarrow: true
        login: 9fe5ada598278a23
        name: ingress/rival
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
          - isRestricted: true
            path:
              prefix: /api
      unpurged:
        shop.example.com: 1893456000000
        typo.example.com: 1893456000000
