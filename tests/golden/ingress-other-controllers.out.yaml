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
        destinations:
        - connectTimeoutMs: 7000
          host: secure.shop.svc
          isHttp2: true
          port: 443
          portName: https
          tls:
            altNames: []
            authority: null
            serverName: secure.internal
        isNarrow: true
        name: ingress/strrl
        namespace: shop
        rules:
        - backends:
          - destination: 0
            filters:
            - rewrite:
                host: app.internal
                path: null
            weight: 1
          filters:
          - forwarded
          - buffer
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
          tls:
            altNames: []
            authority: null
            serverName: web.shop.svc
            trustsAnyone: true
        isNarrow: true
        name: ingress/aws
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
              prefix: /aws
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: secure.shop.svc
          port: 443
          portName: https
        isNarrow: true
        name: ingress/azure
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
              prefix: /azure
