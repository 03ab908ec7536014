reports:
  Ingress shop/by-address:
  - "InvalidAnnotation: not served until this is mended: nginx.ingress.kubernetes.io/auth-url: \"http://169.254.1.1/\" has no host that is served; the name of a Service, a name on the internet and $host are"
  Ingress shop/no-url:
  - "InvalidAnnotation: not served until this is mended: nginx.ingress.kubernetes.io/auth-signin: it needs auth-url"
  Ingress shop/not-granted:
  - "RefNotPermitted: Service wiki/web needs a ReferenceGrant for kind Ingress in namespace shop, or the annotation tunnel-operator.dev/auth-for: shop"
  Ingress shop/offered:
  - "AnnotationIgnored: these annotations have no effect here: nginx.ingress.kubernetes.io/auth-cache-key"
  Ingress shop/only-root:
  - "AuthServiceNotFound: not served, since auth-url asks for /check, and no Ingress of this host and namespace has a path for it but /"
  Tunnel shop/ingress:
  - "RoutesNotServed: Ingress shop/by-address (and 1 more): not served until this is mended: nginx.ingress.kubernetes.io/auth-url: \"http://169.254.1.1/\" has no host that is served; the name of a Service, a name on the internet and $host are"
tunnels:
  shop/ingress:
    spec:
      className: default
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
        - host: api.shop.svc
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
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: ""
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /oauth2
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/own-host
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwardAuth:
              destination: 0
              edits:
              - action: set
                name: host
                value:
                - host
              protocol:
                authRequest:
                  alwaysSetsCookies: false
                  method: GET
                  signIn:
                  - text: https://
                  - host
                  - text: /oauth2/start?rd=
                  - escapedTarget
              returned:
              - x-auth-request-user
              - authorization
              target:
              - text: /oauth2/auth
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - isRestricted: true
            path:
              prefix: /admin
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - null
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/only-root
        namespace: shop
        rules:
        - backends: []
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /spa
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: sso.auth.svc
          port: 4180
        - host: web.shop.svc
          port: 80
          portName: http
        guard:
          allowed:
          - 192.0.2.0/24
          - 2001:db8::/32
          denied: []
          passwords: null
          takesEither: true
        isNarrow: true
        name: ingress/offered
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwardAuth:
              destination: 0
              edits:
              - action: set
                name: host
                value:
                - text: sso.auth.svc.cluster.local
              - action: set
                name: x-auth-request-redirect
                value:
                - text: https://
                - host
                - text: /hr
              - action: set
                name: x-forwarded-uri
                value:
                - path
                - queryMark
                - query
              - action: set
                name: x-forwarded-method
                value:
                - method
              protocol:
                authRequest:
                  alwaysSetsCookies: true
                  method: POST
                  signIn:
                  - text: https://sso.example.com/?next=
                  - scheme
                  - text: "://"
                  - host
                  - escapedTarget
              target:
              - text: /verify
              yieldsToGuard: true
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - isRestricted: true
            path:
              prefix: /hr
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - null
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/not-granted
        namespace: shop
        rules:
        - backends: []
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /wiki
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: sso.example.net
          isExternal: true
          port: 443
          tls:
            altNames: []
            authority: null
            serverName: sso.example.net
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/external
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwardAuth:
              destination: 0
              edits:
              - action: set
                name: host
                value:
                - text: sso.example.net
              protocol:
                authRequest:
                  alwaysSetsCookies: false
                  method: GET
                  signIn: null
              target:
              - text: /verify
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - isRestricted: true
            path:
              prefix: /pay
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/by-address
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /node
      - attachments:
        - - 0
          - shop.example.com
        destinations: []
        isNarrow: true
        name: ingress/no-url
        namespace: shop
        rules:
        - backends: []
          filters:
          - withhold
          matches:
          - isRestricted: true
            path:
              prefix: /global
      unpurged:
        shop.example.com: 1893456000000
