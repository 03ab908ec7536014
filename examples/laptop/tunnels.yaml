# For `kubectl tunnel up`, in a project's folder. It is not a manifest.
host-header: rewrite

tunnels:
  web:
    addr: 5173
    url: shop
  api:
    addr: 8000
    url: shop
    path: /api
