shop/ingress:
  reports:
    Ingress site:
    - "AnnotationUnknown: not served, since what is not known may be a restriction: acme.io/cost-center. If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations"
  spec:
    connector: null
    router: null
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
      destinations: []
      isNarrow: true
      name: ingress/site
      namespace: shop
      rules:
      - backends: []
        filters:
        - withhold
        matches:
        - isRestricted: true
          path:
            prefix: ""
