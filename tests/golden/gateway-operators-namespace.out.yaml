platform/gateway-shared:
  reports:
    Gateway:
    - "Accepted=true, Accepted: it is served by a Cloudflare tunnel"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    "HTTPRoute tunnel-system/metrics, parent 0":
    - "Accepted=true, Accepted: it is attached"
    - "ResolvedRefs=true, ResolvedRefs: its backends were found"
    - "tunnel-operator.dev/Public=true, Public: serving https://metrics.apps.example.com"
    "Listener web, with 1 attached":
    - "Accepted=true, Accepted: it can be served"
    - "Programmed=true, Programmed: its router has the routes, and cloudflared is connected"
    - "ResolvedRefs=true, ResolvedRefs: all that it names was found"
    - "tunnel-operator.dev/Public=true, Public: one record serves every name below it"
  spec:
    className: default
    router:
      hostnames:
      - name: "*.apps.example.com"
      labels:
        gateway.networking.k8s.io/gateway-name: shared
      shared: true
  table:
    authorities: {}
    hasClusterAddress: false
    hosts:
      "*.apps.example.com":
        isPublic: true
        namespaces: []
      metrics.apps.example.com:
        isPublic: true
        namespaces:
        - tunnel-system
    listeners:
    - certificates: []
      hostname: "*.apps.example.com"
      isHttps: false
      port: 80
    requiresLogin: false
    routes:
    - attachments:
      - - 0
        - metrics.apps.example.com
      destinations:
      - host: tunnel-operator.tunnel-system.svc
        port: 8080
      name: metrics
      namespace: tunnel-system
      rules:
      - backends:
        - destination: 0
          weight: 1
        matches:
        - path:
            prefix: ""
