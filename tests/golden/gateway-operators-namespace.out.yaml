reports:
  Gateway platform/shared:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "Gateway platform/shared, listener web, with 1 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    tunnel-operator.dev/Public | True | Public | one record serves every name below
    it
  "HTTPRoute tunnel-system/metrics, parent 0":
  - Accepted | True | Accepted | it is attached
  - >-
    ResolvedRefs | False | RefNotPermitted | Service tunnel-system/tunnel-operator
    is in the operator's own namespace, of which nothing is served
  - >-
    tunnel-operator.dev/Public | True | Public | serving
    https://metrics.apps.example.com
tunnels:
  platform/gateway-shared:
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
        - null
        name: metrics
        namespace: tunnel-system
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - isRestricted: true
            path:
              prefix: ""
      unpurged:
        metrics.apps.example.com: 1893456000000
