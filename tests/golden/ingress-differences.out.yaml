reports:
  Ingress shop/sibling:
  - "ProtocolGuessed: Service secure is called over HTTPS, for its port's name or number, where ingress-nginx would use HTTP: set backend-protocol to choose"
  Ingress shop/tls:
  - "BeyondCloudflaresLimit: proxy-body-size allows more than Cloudflare may: on its Free and Pro plans, a body over 100 MB gets 413"
  - "BeyondCloudflaresLimit: proxy-read-timeout allows more than Cloudflare may: a backend that is silent for about 2 minutes gives 524"
  - "HstsNotSent: Unlike ingress-nginx, Cloudflare sends HSTS only if the zone is set to"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        grpc: true
        hostnames:
        - name: rpc.example.com
        - name: shop.example.com
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        rpc.example.com:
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
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        - host: api.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/tls
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 95
          - destination: 1
            weight: 5
          canary:
            cookie: null
            header: null
            value: null
          filters:
          - requireHttps
          - forwarded
          limits:
            bodyBytes: 536870912
            readMs: 600000
            sendMs: null
          matches:
          - path:
              prefix: ""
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
        isNarrow: true
        name: ingress/sibling
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - requireHttps
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /secure
      - attachments:
        - - 0
          - rpc.example.com
        destinations:
        - host: api.shop.svc
          isHttp2: true
          port: 80
          portName: http
        isNarrow: true
        name: ingress/grpc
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
      unpurged:
        shop.example.com: 1893456000000
