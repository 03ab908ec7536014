reports:
  Ingress shop/unreadable:
  - "RuleNotSupported: a path is not served, since \"/(?=a)\" is no regular expression that the router can use: look-around, including look-ahead and look-behind, is not supported: shop.example.com/(?=a)"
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
        name: ingress/docs
        namespace: shop
        rules:
        - backends:
          - destination: 0
            filters:
            - rewrite:
                host: web.shop.svc
                path: null
            weight: 1
          filters:
          - forwarded
          - requestHeaders:
              add: []
              remove: []
              set:
              - - x-forwarded-prefix
                - /docs
          - rewriteTo:
            - text: /
            - group: 2
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              regex: (?i:/docs(/|$)(.*)).*
            rank:
              length: 14
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/versions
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
              regex: (?i:/v[0-9]+/).*
            rank:
              length: 8
