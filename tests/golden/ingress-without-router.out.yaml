shop/ingress:
  reports:
    Ingress admin:
    - "RestrictionNotSupported: not served, since it would be open to everyone without the effect of nginx.ingress.kubernetes.io/auth-url. If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  spec:
    connector: null
    router: null
    routes:
    - hostname: shop.example.com
      path: /
      pathType: Prefix
      service:
        name: web
        port: 80
    - hostname: shop.example.com
      path: /api
      pathType: Prefix
      service:
        name: api
        port: 80
    withheld:
    - hostname: shop.example.com
      path: /admin
      pathType: Prefix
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
    - attachments:
      - - 0
        - shop.example.com
      destinations:
      - host: web.shop.svc
        port: 80
      - host: api.shop.svc
        port: 80
      name: ingress/site
      namespace: shop
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - path:
            prefix: ""
      - backends:
        - destination: 1
          weight: 1
        matches:
        - path:
            prefix: /api
