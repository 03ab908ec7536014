reports:
  "GRPCRoute shop/rpc, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - "tunnel-operator.dev/Public | False | NeedsHttp2 | gRPC's status is lost unless cloudflared uses http2: ask the Gateway's owner to set the annotation tunnel-operator.dev/connector: \"protocol: http2\""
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
  "HTTPRoute shop/shop, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://shop.example.com
  "HTTPRoute wiki/hr, parent 0":
  - >-
    Accepted | False | NoMatchingParent | the Gateway does not accept that
    ListenerSet
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  "HTTPRoute wiki/wiki, parent 0":
  - Accepted | True | Accepted | it is attached
  - ResolvedRefs | True | ResolvedRefs | its backends were found
  - tunnel-operator.dev/Public | True | Public | serving https://wiki.example.com
  ListenerSet blog/stranger:
  - >-
    Accepted | False | NotAllowed | the Gateway's allowedListeners does not take
    this namespace
  - >-
    Programmed | False | NotAllowed | the Gateway's allowedListeners does not take
    this namespace
  ListenerSet wiki/late:
  - Accepted | False | ListenersNotValid | none of its listeners can be served
  - Programmed | False | ListenersNotValid | none of its listeners can be served
  "ListenerSet wiki/late, listener wiki, with 0 attached":
  - >-
    Accepted | False | HostnameConflict | an earlier listener has the same hostname
    on port 80
  - >-
    Programmed | False | HostnameConflict | an earlier listener has the same
    hostname on port 80
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    Conflicted | True | HostnameConflict | an earlier listener has the same
    hostname on port 80
  ListenerSet wiki/team:
  - Accepted | True | ListenersNotValid | listener secure cannot be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  "ListenerSet wiki/team, listener secure, with 0 attached":
  - >-
    Accepted | False | ProtocolConflict | an earlier listener has port 80 with
    another protocol
  - >-
    Programmed | False | ProtocolConflict | an earlier listener has port 80 with
    another protocol
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  - >-
    Conflicted | True | ProtocolConflict | an earlier listener has port 80 with
    another protocol
  "ListenerSet wiki/team, listener theirs, with 0 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  "ListenerSet wiki/team, listener wiki, with 1 attached":
  - Accepted | True | Accepted | it can be served
  - >-
    Programmed | True | Programmed | its router has the routes, and cloudflared is
    connected
  - ResolvedRefs | True | ResolvedRefs | all that it names was found
  ListenerSet wiki/with-login:
  - >-
    Accepted | False | Invalid | it would be open to everyone without the effect of
    tunnel-operator.dev/access. Only an Ingress, a route or a Gateway can have that
  - >-
    Programmed | False | Invalid | it would be open to everyone without the effect
    of tunnel-operator.dev/access. Only an Ingress, a route or a Gateway can have that
tunnels:
  shop/gateway-edge:
    spec:
      className: default
      router:
        hostnames:
        - name: rpc.example.com
        - name: shop.example.com
        - name: wiki.example.com
        labels:
          gateway.networking.k8s.io/gateway-name: edge
        shared: true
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
        wiki.example.com:
          isPublic: true
          namespaces:
          - wiki
      listeners:
      - certificates: []
        hostname: null
        isHttps: false
        port: 80
      - certificates: []
        hostname: wiki.example.com
        isHttps: false
        namespaces:
        - wiki
        port: 80
      - certificates: []
        hostname: shop.example.com
        isHttps: false
        namespaces: []
        port: 80
      requiresLogin: false
      routes:
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isFallback: true
        name: shop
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
              prefix: ""
      - attachments:
        - - 1
          - wiki.example.com
        destinations:
        - host: web.wiki.svc
          port: 80
          portName: http
        name: wiki
        namespace: wiki
        rules:
        - backends:
          - destination: 0
            weight: 1
          matches:
          - path:
              prefix: ""
