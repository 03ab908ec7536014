reports:
  Ingress shop/site:
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/proxy-connect-timeout: \"soon\" is not a time, such as 30 or 2m"
tunnels:
  shop/ingress:
    spec:
      className: default
      connector:
        replicas: 2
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
          - cors:
              allowsCredentials: true
              exposed: null
              headers: >-
                DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization
              isNarrow: true
              maxAge: 1728000
              methods: GET, PUT, POST, DELETE, PATCH, OPTIONS
              origins:
              - https://app.example.com
          - rateLimit:
              burstMultiplier: 5
              concurrent: null
              exempt: []
              perMinute: null
              perSecond: 5
          - forwarded
          - bufferWhatFits:
              waitsLong: true
          limits:
            bodyBytes: 8388608
            readMs: 120000
            sendMs: null
          matches:
          - path:
              prefix: ""
      unpurged:
        shop.example.com: 1893456000000
