reports:
  "GRPCRoute shop/rpc, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://rpc.example.com
  Gateway shop/edge:
  - Accepted | True | Accepted | it is served by a Cloudflare tunnel
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - >-
    ResolvedRefs | False | InvalidClientCertificateRef | there is no Secret
    shop/missing with tls.crt and tls.key
  "Gateway shop/edge, listener http, with 1 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "TLSRoute shop/tls, parent 0":
  - >-
    Accepted | False | NotAllowedByListeners | TLSRoute is not served; for tcp and
    ssh, write a Tunnel
  - ResolvedRefs | True | ResolvedRefs | its backends were found
tunnels:
  shop/gateway-edge:
    spec:
      className: default
      router:
        grpc: true
        hostnames:
        - name: rpc.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: edge
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        rpc.example.com:
          isPublic: true
          namespaces:
          - shop
      listeners:
      - certificates: []
        hostname: null
        isHttps: false
        port: 80
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - rpc.example.com
        destinations:
        - host: web.shop.svc
          isHttp2: true
          port: 80
          portName: http
        isFallback: true
        name: grpc/rpc
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              exact: /shop.Orders/List
          - path:
              prefix: /shop.Carts
          - headers:
            - - version
              - exact: two
            path:
              regex: /[^/]+/Check
            rank:
              length: 1
          - path:
              regex: /(?:shop[.].+)/[^/]+
            rank:
              length: 10
      unpurged:
        rpc.example.com: 1893456000000
