apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tunnels.tunnel-operator.dev
spec:
  group: tunnel-operator.dev
  names:
    kind: Tunnel
    plural: tunnels
    shortNames:
    - tun
    singular: tunnel
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.url
      name: URL
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.owner
      name: Owner
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Tunnel gives a Service, or a port on a developer's machine, a public URL
          through Cloudflare.
        properties:
          spec:
            description: What to expose, under which name, and for how long.
            properties:
              className:
                default: default
                description: Which install of the operator serves this Tunnel. It cannot change.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: className is lower-case letters, digits and inner hyphens
                  rule: self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
                - message: "className cannot change: create a new Tunnel"
                  rule: self == oldSelf
              connector:
                description: The cloudflared Deployment. Not for local tunnels.
                properties:
                  protocol:
                    description: "How cloudflared reaches Cloudflare: auto (the default), quic, or http2 where UDP is blocked."
                    enum:
                    - auto
                    - quic
                    - http2
                    type: string
                  replicas:
                    description: "How many cloudflared pods to run, from 1 to 20. Default: 1."
                    maximum: 20.0
                    minimum: 1.0
                    type: integer
                  resources:
                    description: Replaces the default requests and limits of the cloudflared container.
                    properties:
                      limits:
                        description: The most that it may use.
                        properties:
                          cpu:
                            description: Cores, such as 100m.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                          ephemeral-storage:
                            description: Bytes of local disk, such as 10Mi.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                          memory:
                            description: Bytes, such as 64Mi.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                        type: object
                      requests:
                        description: "What the pod is sure to get, such as {cpu: 100m, memory: 64Mi}."
                        properties:
                          cpu:
                            description: Cores, such as 100m.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                          ephemeral-storage:
                            description: Bytes of local disk, such as 10Mi.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                          memory:
                            description: Bytes, such as 64Mi.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: give a quantity such as 100m or 64Mi
                              rule: "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')"
                        type: object
                    type: object
                type: object
              hostname:
                description: A full hostname, in place of slug. It must be in a domain that the admin allows.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: >-
                    a hostname is a lower-case DNS name such as app.example.com, with no scheme,
                    port, path or final dot
                  rule: >-
                    self.matches('^([*][.])?([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?[.])+[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$')
              lease:
                description: "Deletes the Tunnel when its tunnel-operator.dev/heartbeat annotation stops changing. `lease: {}` takes the default timeout. Without a lease, a service tunnel is permanent."
                properties:
                  timeoutSeconds:
                    description: "Seconds without a heartbeat before the Tunnel is deleted, from 3 to 86400. Default: the operator's, usually 60."
                    maximum: 86400.0
                    minimum: 3.0
                    type: integer
                type: object
              local:
                description: >-
                  A port on the owner's machine, in place of service. The owner runs cloudflared,
                  usually through `kubectl tunnel up`. A local tunnel always has a lease.
                properties:
                  port:
                    description: The port that the app listens on.
                    maximum: 65535.0
                    minimum: 1.0
                    type: integer
                  proxyPort:
                    description: >-
                      A proxy on 127.0.0.1 that stands in front of the app. `kubectl tunnel up` sets
                      it.
                    maximum: 65535.0
                    minimum: 1.0
                    type: integer
                required:
                - port
                type: object
              origin:
                description: How cloudflared talks to the Service or the local port.
                properties:
                  caSecret:
                    description: A private certificate authority that signed the https origin's certificate.
                    properties:
                      key:
                        description: "The key that holds the PEM certificates. Default: ca.crt."
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: A Secret in the Tunnel's own namespace.
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  connectTimeoutSeconds:
                    description: "Seconds to wait for a connection to the origin. Default: 30."
                    maximum: 3600.0
                    minimum: 1.0
                    type: integer
                  disableChunkedEncoding:
                    description: Send request bodies with a length, for origins that cannot read chunks.
                    type: boolean
                  hostHeader:
                    description: "The Host header that the origin sees. Default: the public hostname."
                    maxLength: 259
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        hostHeader is a host with an optional port, such as web.internal or
                        localhost:3000
                      rule: self.matches('^[A-Za-z0-9._:\\[\\]-]+$')
                  http2:
                    description: Speak HTTP/2 to an https origin.
                    type: boolean
                  keepAliveConnections:
                    description: "How many idle connections to the origin are kept. Default: 100."
                    maximum: 10000.0
                    minimum: 1.0
                    type: integer
                  keepAliveTimeoutSeconds:
                    description: "Seconds that an idle connection to the origin is kept. Default: 90."
                    maximum: 3600.0
                    minimum: 1.0
                    type: integer
                  noTLSVerify:
                    description: Accept any certificate from an https origin.
                    type: boolean
                  serverName:
                    description: "The name expected in an https origin's certificate. Default: SERVICE.NAMESPACE.svc."
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: serverName is a DNS name, such as web.internal
                      rule: self.matches('^[A-Za-z0-9._-]+$')
                  tlsTimeoutSeconds:
                    description: "Seconds to wait for the TLS handshake with an https origin. Default: 10."
                    maximum: 3600.0
                    minimum: 1.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: "noTLSVerify would ignore caSecret: set one of them"
                  rule: "!(has(self.caSecret) && has(self.noTLSVerify) && self.noTLSVerify)"
              owner:
                description: >-
                  The Kubernetes username whose quota this Tunnel counts against, and who may
                  read its token. Required with local. It cannot change.
                maxLength: 512
                minLength: 1
                type: string
              routes:
                description: >-
                  More hostnames and paths, served by the same connector. The most specific match
                  wins, whatever the order.
                items:
                  description: Sends the requests for one hostname and path to a Service.
                  properties:
                    hostname:
                      description: A full hostname, or a wildcard such as *.preview.example.com, in place of slug.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: >-
                          a hostname is a lower-case DNS name such as app.example.com, with no scheme,
                          port, path or final dot
                        rule: >-
                          self.matches('^([*][.])?([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?[.])+[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$')
                    origin:
                      description: >-
                        How cloudflared talks to this route's Service. Nothing is inherited from
                        spec.origin.
                      properties:
                        caSecret:
                          description: A private certificate authority that signed the https origin's certificate.
                          properties:
                            key:
                              description: "The key that holds the PEM certificates. Default: ca.crt."
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              description: A Secret in the Tunnel's own namespace.
                              maxLength: 253
                              pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                              type: string
                          required:
                          - name
                          type: object
                        connectTimeoutSeconds:
                          description: "Seconds to wait for a connection to the origin. Default: 30."
                          maximum: 3600.0
                          minimum: 1.0
                          type: integer
                        disableChunkedEncoding:
                          description: Send request bodies with a length, for origins that cannot read chunks.
                          type: boolean
                        hostHeader:
                          description: "The Host header that the origin sees. Default: the public hostname."
                          maxLength: 259
                          type: string
                          x-kubernetes-validations:
                          - message: >-
                              hostHeader is a host with an optional port, such as web.internal or
                              localhost:3000
                            rule: self.matches('^[A-Za-z0-9._:\\[\\]-]+$')
                        http2:
                          description: Speak HTTP/2 to an https origin.
                          type: boolean
                        keepAliveConnections:
                          description: "How many idle connections to the origin are kept. Default: 100."
                          maximum: 10000.0
                          minimum: 1.0
                          type: integer
                        keepAliveTimeoutSeconds:
                          description: "Seconds that an idle connection to the origin is kept. Default: 90."
                          maximum: 3600.0
                          minimum: 1.0
                          type: integer
                        noTLSVerify:
                          description: Accept any certificate from an https origin.
                          type: boolean
                        serverName:
                          description: "The name expected in an https origin's certificate. Default: SERVICE.NAMESPACE.svc."
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: serverName is a DNS name, such as web.internal
                            rule: self.matches('^[A-Za-z0-9._-]+$')
                        tlsTimeoutSeconds:
                          description: "Seconds to wait for the TLS handshake with an https origin. Default: 10."
                          maximum: 3600.0
                          minimum: 1.0
                          type: integer
                      type: object
                      x-kubernetes-validations:
                      - message: "noTLSVerify would ignore caSecret: set one of them"
                        rule: "!(has(self.caSecret) && has(self.noTLSVerify) && self.noTLSVerify)"
                    path:
                      description: "Matches only this path and what is below it: /api matches /api and /api/v1, not /apis. The Service sees the whole path."
                      maxLength: 512
                      type: string
                      x-kubernetes-validations:
                      - message: a path starts with / and has no query, fragment or white space, such as /api
                        rule: self.matches('^/[^?#\\s]*$')
                    pathType:
                      description: Prefix (the default) or Exact, as in an Ingress.
                      enum:
                      - Prefix
                      - Exact
                      type: string
                    service:
                      description: The Service that answers, in the Tunnel's own namespace.
                      properties:
                        name:
                          description: The Service's name.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: give the bare name of a Service in the Tunnel's own namespace, such as web
                            rule: self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
                        port:
                          description: One of the Service's ports, by number or name. Optional if it has only one.
                          maxLength: 63
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: >-
                              a port is a number from 1 to 65535, without quotes, or the name of one of the
                              Service's ports
                            rule: "type(self) == int ? self >= 1 && self <= 65535 : self.matches('^[a-z0-9-]*[a-z][a-z0-9-]*$')"
                        scheme:
                          description: "What the port speaks: http (the default), https, tcp or ssh. Clients reach tcp and ssh through `cloudflared access`."
                          enum:
                          - http
                          - https
                          - tcp
                          - ssh
                          type: string
                      required:
                      - name
                      type: object
                    slug:
                      description: >-
                        Serves SLUG.BASE_DOMAIN. With neither slug nor hostname, the route uses the
                        Tunnel's own.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: >-
                          a slug is 1 to 32 lower-case letters, digits and inner hyphens, such as my-app;
                          for a name with dots, use hostname
                        rule: self.matches('^[a-z0-9]([a-z0-9-]{0,30}[a-z0-9])?$')
                  required:
                  - service
                  type: object
                  x-kubernetes-validations:
                  - message: set slug or hostname, not both
                    rule: "!(has(self.slug) && has(self.hostname))"
                  - message: pathType needs a path
                    rule: has(self.path) || !has(self.pathType)
                  - message: "tcp and ssh have no paths: give the route a hostname of its own"
                    rule: "!has(self.path) || !has(self.service.scheme) || self.service.scheme in ['http', 'https']"
                maxItems: 100
                type: array
              service:
                description: The Service to expose, in the Tunnel's own namespace.
                properties:
                  name:
                    description: The Service's name.
                    maxLength: 63
                    type: string
                    x-kubernetes-validations:
                    - message: give the bare name of a Service in the Tunnel's own namespace, such as web
                      rule: self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
                  port:
                    description: One of the Service's ports, by number or name. Optional if it has only one.
                    maxLength: 63
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        a port is a number from 1 to 65535, without quotes, or the name of one of the
                        Service's ports
                      rule: "type(self) == int ? self >= 1 && self <= 65535 : self.matches('^[a-z0-9-]*[a-z][a-z0-9-]*$')"
                  scheme:
                    description: "What the port speaks: http (the default), https, tcp or ssh. Clients reach tcp and ssh through `cloudflared access`."
                    enum:
                    - http
                    - https
                    - tcp
                    - ssh
                    type: string
                required:
                - name
                type: object
              slug:
                description: "Serves SLUG.BASE_DOMAIN: 1 to 32 lower-case letters, digits and inner hyphens. With neither slug nor hostname, a slug is generated."
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: >-
                    a slug is 1 to 32 lower-case letters, digits and inner hyphens, such as my-app;
                    for a name with dots, use hostname
                  rule: self.matches('^[a-z0-9]([a-z0-9-]{0,30}[a-z0-9])?$')
              ttl:
                description: "Deletes the Tunnel at this age, heartbeats or not: 90m, 2h, 7d or 1h30m, for example."
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: ttl is a time above zero in whole d, h, m or s, such as 2h or 1h30m
                  rule: self.matches('^([0-9]{1,6}[dhms])+$') && self.matches('[1-9]')
            type: object
            x-kubernetes-validations:
            - message: set slug or hostname, not both
              rule: "!(has(self.slug) && has(self.hostname))"
            - message: "say what to expose: set service (a Service in this namespace), routes, or local (a port on your machine)"
              rule: >-
                has(self.service) || has(self.local) || (has(self.routes) && size(self.routes)
                > 0)
            - message: set service or local, not both
              rule: "!(has(self.service) && has(self.local))"
            - message: "a local tunnel needs an owner: set owner to your Kubernetes username"
              rule: "!has(self.local) || has(self.owner)"
            - message: "remove connector: a local tunnel's cloudflared runs on its owner's machine"
              rule: "!has(self.local) || !has(self.connector)"
            - message: "remove routes: a local tunnel serves one port"
              rule: "!has(self.local) || !has(self.routes)"
            - message: "origin belongs with service or local: each route takes an origin of its own"
              rule: "!has(self.origin) || has(self.service) || has(self.local)"
            - message: "remove origin.caSecret: a local tunnel speaks plain HTTP to its port"
              rule: "!has(self.local) || !has(self.origin) || !has(self.origin.caSecret)"
            - message: "owner cannot be added, changed or removed: create a new Tunnel"
              rule: >-
                has(self.owner) == has(oldSelf.owner) && (!has(self.owner) || self.owner ==
                oldSelf.owner)
            - message: "a Tunnel cannot change between local and service: create a new Tunnel"
              rule: has(self.local) == has(oldSelf.local)
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw and did.
            properties:
              activatedAt:
                description: When the Tunnel first became Active.
                format: date-time
                type: string
              conditions:
                description: Ready sums up the rest.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expiresAt:
                description: >-
                  When the Tunnel reaches its ttl, or the admin's limit on the age of local
                  tunnels.
                format: date-time
                type: string
              hostnames:
                description: Each hostname that the Tunnel holds or waits for.
                items:
                  properties:
                    held:
                      default: false
                      description: Whether this Tunnel has the claim to it. No other can have it meanwhile.
                      type: boolean
                    message:
                      description: What is wrong, in full.
                      type: string
                    name:
                      description: The hostname.
                      maxLength: 253
                      type: string
                    published:
                      default: false
                      description: Whether its DNS record is in place.
                      type: boolean
                    reason:
                      description: One word for what is wrong with it or with one of its routes.
                      type: string
                  required:
                  - name
                  type: object
                type: array
              lease:
                description: The terms of the lease, if there is one.
                properties:
                  heartbeatIntervalSeconds:
                    description: How often a client should change the heartbeat annotation.
                    minimum: 0.0
                    type: integer
                  timeoutSeconds:
                    description: Seconds without a heartbeat before the Tunnel is deleted.
                    minimum: 0.0
                    type: integer
                required:
                - heartbeatIntervalSeconds
                - timeoutSeconds
                type: object
              observedGeneration:
                description: The metadata.generation that this status describes.
                format: int64
                type: integer
              observedRetry:
                description: The value of the tunnel-operator.dev/retry annotation that was last acted on.
                type: string
              phase:
                description: >-
                  Pending (waiting for what the Ready condition names), Creating, Active,
                  Stopping or Failed.
                enum:
                - Pending
                - Creating
                - Active
                - Stopping
                - Failed
                type: string
              rulesHash:
                description: A hash of the ingress rules that Cloudflare last accepted.
                type: string
              secretName:
                description: The Secret that holds the connector's token and, with a lease, the run token.
                type: string
              stop:
                description: Why the Tunnel is stopping, and how its cleanup is going.
                properties:
                  attempts:
                    default: 0
                    description: How many times cleanup has failed.
                    minimum: 0.0
                    type: integer
                  failure:
                    description: "Why it last failed: active_connections or deletion_failed."
                    type: string
                  nextAttemptAt:
                    description: When it is tried again.
                    format: date-time
                    type: string
                  reason:
                    description: user_requested, stale_lease or ttl_expired.
                    enum:
                    - user_requested
                    - stale_lease
                    - ttl_expired
                    type: string
                required:
                - reason
                type: object
              tunnelId:
                description: The id of the tunnel in Cloudflare.
                type: string
              tunnelName:
                description: The name of the tunnel in Cloudflare. It is set before anything is made there.
                type: string
              url:
                description: The public address of the first route.
                type: string
            type: object
        required:
        - spec
        title: Tunnel
        type: object
        x-kubernetes-validations:
        - message: a Tunnel's name has at most 63 characters
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
