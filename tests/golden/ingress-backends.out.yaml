reports:
  Ingress shop/unchecked:
  - "ProtocolGuessed: Service secure is called over HTTPS, for its port's name or number, where ingress-nginx would use HTTP: set backend-protocol to choose"
  Tunnel shop/ingress:
  - raw.example.com goes to tcp://web.shop.svc:Some(80)
tunnels:
  shop/ingress:
    spec:
      className: default
      router:
        forIngresses: true
        grpc: true
        hostnames:
        - dns: Manual
          name: manual.example.com
        - name: raw.example.com
        - name: shop.example.com
    table:
      authorities:
        ca-6c4d7b21902a28af.pem: |
          -----BEGIN CERTIFICATE-----
          MIIBeTCCAR+gAwIBAgIUasxm3dBrAlhmcRA6xJw6+JP7Jo4wCgYIKoZIzj0EAwIw
          ETEPMA0GA1UEAwwGZ29sZGVuMCAXDTI3MDEwMTAwMDkzN1oYDzIxMjYxMjA4MDAw
          OTM3WjARMQ8wDQYDVQQDDAZnb2xkZW4wWTATBgcqhkjOPQIBBggqhkjOPQMBBwNC
          AAQ/Kl22MYsrbqcP5FCJ3kR0PE5hs9JR4UFNofeuZzLqlO7fwjBldZBt9h+Ucu7j
          ulLCiFRGOFP0gqDscVS2vr6Lo1MwUTAdBgNVHQ4EFgQUPPq8XArhJ4gVuIhZaBuD
          fWgm7d8wHwYDVR0jBBgwFoAUPPq8XArhJ4gVuIhZaBuDfWgm7d8wDwYDVR0TAQH/
          BAUwAwEB/zAKBggqhkjOPQQDAgNIADBFAiBhYBWzrZjnOp8S4rrzvLMoNFFTrvql
          1yRdA/F46VLhYQIhAPpd1po6Gwm27eSI5ZVMRq0g97CCqC7S95jIlDZ/64AL
          -----END CERTIFICATE-----
      hasClusterAddress: false
      hosts:
        manual.example.com:
          isPublic: true
          namespaces:
          - shop
        raw.example.com:
          isPublic: true
          namespaces:
          - shop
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
        - host: secure.shop.svc
          port: 443
          portName: https
          tls:
            altNames: []
            authority: null
            serverName: secure.shop.svc
            trustsAnyone: true
        isNarrow: true
        name: ingress/unchecked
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
              prefix: /a
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: secure.shop.svc
          port: 443
          portName: https
          tls:
            altNames: []
            authority: ca-6c4d7b21902a28af.pem
            serverName: secure.internal
        isNarrow: true
        name: ingress/checked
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
              prefix: /b
      - attachments:
        - - 0
          - shop.example.com
        destinations:
        - host: grpc.shop.svc
          isHttp2: true
          port: 9000
          portName: grpc
        isNarrow: true
        name: ingress/grpc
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
              prefix: /c
      - attachments:
        - - 0
          - manual.example.com
        destinations:
        - host: web.shop.svc
          port: 80
          portName: http
        isNarrow: true
        name: ingress/manual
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
