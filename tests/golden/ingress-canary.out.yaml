reports:
  Ingress shop/stray:
  - "CanaryNotServed: shop.example.com/other is not served, since no other Ingress of this namespace serves that host and path"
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
        - host: api.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/site
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 90
          - destination: 1
            weight: 10
          canary:
            cookie: beta
            header: x-beta
            value: null
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: ""
      unpurged:
        shop.example.com: 1893456000000
