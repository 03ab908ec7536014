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
  "Gateway shop/edge, listener http, with 2 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "HTTPRoute shop/api, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://api.example.com
tunnels:
  shop/gateway-edge:
    spec:
      className: default
      connector:
        protocol: http2
      router:
        hostnames:
        - name: api.example.com
        - name: rpc.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: edge
        shared: true
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        api.example.com:
          isPublic: true
          namespaces:
          - shop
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
        - host: grpc.shop.svc
          isHttp2: true
          port: 9000
          portName: grpc
        isFallback: true
        name: grpc/rpc
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - api.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        isFallback: true
        name: api
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - cors:
              allowsCredentials: false
              exposed: null
              headers: null
              maxAge: 5
              methods: null
              origins:
              - https://app.example.com
              - http://app.example.com:443
          matches:
          - path:
              prefix: ""
      unpurged:
        api.example.com: 1893456000000
