reports:
  Ingress shop/admin:
  - "HostServedElsewhere: the visitors of shop.example.com go to tunnel-operator, which does not serve this Ingress's class"
  Ingress shop/site:
  - "RestrictionNotSupported: shop.example.com/admin is closed, since Ingress admin restricts it and is not served here"
  - "SiblingNotServed: Ingress admin has another class and the host shop.example.com: its paths are not served through this tunnel"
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
      unpurged:
        shop.example.com: 1893456000000
