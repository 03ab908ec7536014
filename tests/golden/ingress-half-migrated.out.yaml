shop/ingress:
  reports: {}
  spec:
    connector: null
    router:
      forIngresses: true
      hostnames:
      - name: shop.example.com
    routes: []
    withheld: []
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
      isNarrow: true
      name: ingress/site
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        filters:
        - forwarded
        matches:
        - path:
            prefix: ""
