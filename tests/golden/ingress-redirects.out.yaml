reports:
  Ingress shop/site:
  - "TlsSecretIgnored: the Secret of spec.tls has no effect: Cloudflare serves HTTPS with its own certificate. Unlike ingress-nginx, Cloudflare sends HSTS only if the zone is set to"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        hostnames:
        - name: old.example.com
        - name: shop.example.com
        - name: www.shop.example.com
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        old.example.com:
          isPublic: true
          namespaces:
          - shop
        shop.example.com:
          isPublic: true
          namespaces:
          - shop
        www.shop.example.com:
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
        name: ingress/site
        namespace: shop
        rules:
        - backends: []
          filters:
          - redirectTo:
              status: 308
              url:
              - scheme
              - text: "://www.shop.example.com"
              - path
              - queryMark
              - query
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - www.shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/site
        namespace: shop
        rules:
        - backends: []
          filters:
          - requireHttps
          - redirectTo:
              status: 302
              url:
              - scheme
              - text: "://"
              - host
              - text: /home
          matches:
          - path:
              exact: /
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
              prefix: ""
      - attachments:
        - - 0
          - old.example.com
        destinations: []
        isNarrow: true
        name: ingress/moved
        namespace: shop
        rules:
        - backends: []
          filters:
          - redirectTo:
              status: 308
              url:
              - text: https://shop.example.com
              - path
              - queryMark
              - query
          matches:
          - path:
              prefix: ""
