reports:
  Ingress shop/limited:
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/server-alias: \"~^www\" is not a domain name such as example.com (write an international name in its xn-- form)"
  Ingress shop/without:
  - "InvalidAnnotation: served without nginx.ingress.kubernetes.io/custom-http-errors: it needs default-backend, the Service that has the pages"
  - "RefNotPermitted: served without a mirror or error pages: Service wiki/web needs a ReferenceGrant for kind Ingress in namespace shop"
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        hostnames:
        - name: shop.example.com
        - name: store.example.com
        - name: wiki.example.com
    table:
      authorities: {}
      hasClusterAddress: false
      hosts:
        shop.example.com:
          isPublic: true
          namespaces:
          - shop
        store.example.com:
          isPublic: true
          namespaces:
          - shop
        wiki.example.com:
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
        isNarrow: true
        name: ingress/limited
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - rateLimit:
              burstMultiplier: 2
              concurrent: 4
              exempt:
              - 192.0.2.0/24
              perMinute: 30
              perSecond: 1
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /login
      - attachments:
        - - 0
          - store.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/limited
        namespace: shop
        rules:
        - backends:
          - destination: 0
            weight: 1
          filters:
          - rateLimit:
              burstMultiplier: 2
              concurrent: 4
              exempt:
              - 192.0.2.0/24
              perMinute: 30
              perSecond: 1
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          matches:
          - path:
              prefix: /login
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
        name: ingress/mounted
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - rateLimit:
              burstMultiplier: 5
              concurrent: 9
              exempt:
              - 2001:db8::/32
              perMinute: null
              perSecond: null
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - relocate:
              cookieDomain:
                from:
                - text: app.internal
                to:
                - text: shop.example.com
              cookiePath:
                from:
                - text: /
                to:
                - text: /app/
              redirect:
                from:
                - text: http://app.internal/
                to:
                - text: https://
                - host
                - text: /app/
          - errorPages:
              destination: 0
              edits:
              - action: set
                name: x-namespace
                value:
                - text: shop
              - action: set
                name: x-ingress-name
                value:
                - text: mounted
              - action: set
                name: x-service-name
                value:
                - text: web
              - action: set
                name: x-service-port
                value:
                - text: "80"
              sparesBackend: true
              statuses:
              - 404
              - 503
          matches:
          - path:
              prefix: /app
      - attachments:
        - - 0
          - store.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/mounted
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - rateLimit:
              burstMultiplier: 5
              concurrent: 9
              exempt:
              - 2001:db8::/32
              perMinute: null
              perSecond: null
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - relocate:
              cookieDomain:
                from:
                - text: app.internal
                to:
                - text: shop.example.com
              cookiePath:
                from:
                - text: /
                to:
                - text: /app/
              redirect:
                from:
                - text: http://app.internal/
                to:
                - text: https://
                - host
                - text: /app/
          - errorPages:
              destination: 0
              edits:
              - action: set
                name: x-namespace
                value:
                - text: shop
              - action: set
                name: x-ingress-name
                value:
                - text: mounted
              - action: set
                name: x-service-name
                value:
                - text: web
              - action: set
                name: x-service-port
                value:
                - text: "80"
              sparesBackend: true
              statuses:
              - 404
              - 503
          matches:
          - path:
              prefix: /app
      - attachments:
        - - 0
          - wiki.example.com
        destinations:
        - host: api.shop.svc
          port: 80
          portName: http
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/mirrored
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - requireHttps
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - mirror:
              denominator: 1
              destination: 0
              numerator: 1
              request:
                hasBody: false
                host: copy.internal
                target:
                - text: /copy
                - path
                - queryMark
                - query
          matches:
          - path:
              prefix: ""
      - attachments:
        - - 0
          - wiki.example.com
        destinations:
        - null
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/without
        namespace: shop
        rules:
        - backends:
          - destination: 1
            weight: 1
          filters:
          - forwarded
          - bufferWhatFits:
              waitsLong: false
          - mirror:
              denominator: 1
              destination: 0
              numerator: 1
              request:
                hasBody: true
                host: web.wiki.svc
                target:
                - path
                - queryMark
                - query
          matches:
          - path:
              prefix: /rest
