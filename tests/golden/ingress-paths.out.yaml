reports:
  Ingress shop/site:
  - "ServiceNotFound: Service missing does not exist in this namespace"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        hostnames:
        - name: "*.pr.example.com"
        - name: shop.example.com
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        "*.pr.example.com":
          isPublic: true
          namespaces:
          - shop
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
          - null
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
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
              exact: /robots.txt
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: ""
            rank: last
      - attachments:
        - - 0
          - "*.pr.example.com"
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
            rank: last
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
        - host: api.shop.svc
          port: 80
          portName: http
        - null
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
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /api
        - backends:
          - destination: 2
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              exact: /health
        - backends:
          - destination: 0
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /static
        - backends: []
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - withhold
          matches:
          - path:
              prefix: /missing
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
            rank: last
