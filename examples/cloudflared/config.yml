# A hand-made tunnel's configuration, for docs/guides/moving-in.md.
tunnel: 0b0e7c1e-6f5d-4c0a-9a52-3d1f0a8e2b77
credentials-file: /etc/cloudflared/credentials.json
originRequest:
  connectTimeout: 10s
ingress:
  - hostname: shop.example.com
    path: ^/internal(/|$)
    service: http_status:403
  - hostname: shop.example.com
    path: /api/*
    service: http://api:80
  - hostname: shop.example.com
    service: http://web:80
  - hostname: blog.example.com
    service: http://web:80
  - hostname: printer.example.com
    service: http://192.168.1.20:631
  - service: http_status:404
