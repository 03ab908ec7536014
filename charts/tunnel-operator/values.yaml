# docs/reference/configuration.md describes each setting, with its flag and its environment variable.

# For a parent chart's `condition`. This chart does not read it.
enabled: true

cloudflare:
  # The API token. Give it here, or name a Secret that holds it.
  apiToken: ""
  existingSecret: ""
  existingSecretKey: token
  # Required.
  accountId: ""
  # Required. A slug is served at SLUG.baseDomain.
  baseDomain: ""
  # Looked up from baseDomain if empty.
  zoneId: ""
  baseUrl: https://api.cloudflare.com/client/v4
  # The share of the account's 1,200 calls in 5 minutes that this install may use.
  budgetPercent: 80

# Where else hostnames may be, and for whom. The most specific entry decides.
#   - name: example.org              # open to every namespace
#   - name: shop.example.com
#     namespaces: [shop]             # reserved
#   - name: apps.example.com
#     gateways: [infra]              # open, and a Gateway in infra may have *.apps.example.com
#   - name: corp.example.com
#     login: {required: {groups: [Staff]}}   # or public, or {default: ...}; allowExempt: true lets paths be exempt
domains: []

# The spec.className that this install serves.
className: default
# Marks this install's resources in Cloudflare. If empty, it is derived from the class and the cluster.
installId: ""
# If a change of baseDomain, domains, className or installId would take URLs down, the operator holds
# it back and gives a word to put here. `kubectl tunnel doctor` shows it.
confirmChange: ""

# Serves the Ingresses of this class. Turning it off takes them down.
ingressClass:
  enabled: true
  # If empty: cloudflare-tunnel, with -CLASS added for any className but the default.
  name: ""
  # NAMESPACE/NAME of a Gateway that serves all the Ingresses. If empty: a Tunnel for each namespace.
  gateway: ""
  # Annotations that keep no visitor out, as keys or DOMAIN/*. They then close no object.
  harmlessAnnotations: []

# Serves the Gateway API, where the cluster has its CRDs. Turning it off takes the Gateways down.
gateway:
  enabled: true
  # Of the GatewayClass. If empty: cloudflare-tunnel, with -CLASS added for any className but the default.
  className: ""
  # The Gateways that also get an address inside the cluster: NAMESPACE/NAME, NAMESPACE/* or *.
  clusterAddresses: []

# Who may find the operator and call it through the API server, as `kubectl tunnel doctor`, `logs`,
# `metrics` and `top` do. These are RBAC subjects. On GKE, this group is every Google account.
pluginUsers:
  - {kind: Group, name: "system:authenticated"}
# RBAC subjects who count as having the verb `manage`, for clusters that have no custom verbs.
managers: []

# Tunnels for each owner, and for the whole install.
maxActiveTunnels: 5
maxTunnels: 1000
# For each namespace. 0 is no limit. Lowering any of these takes nothing down.
maxTunnelsPerNamespace: 0
# With 0, one namespace may have three quarters of the DNS records that a zone has room for.
maxHostnamesPerNamespace: 0

heartbeatIntervalSec: 20
leaseTimeoutSec: 60
# The greatest age of a local tunnel, such as 8h. No limit if empty.
maxLocalTtl: ""

# The spec.access of Tunnels that have none, such as {groups: [Staff]}. A team may replace it: see `login` in domains.
defaultAccess: {}
# Refuse to publish a Tunnel that has no login in front of it.
requireAccess: false
# Let a Tunnel's login replace that of your own Access application which covers its hostname.
allowLoginOverride: false

# DNS records that Tunnels may take over with no downtime: see docs/guides/moving-in.md.
#   - hostname: shop.example.com
#     namespaces: [shop]
#     ingressClass: nginx            # serve that class's Ingresses here too
#   - pointingAt: 203.0.113.7        # or a tunnel's id, or a CNAME's target
#     namespaces: [shop, blog]
handOver: []
# A chosen name that someone else's wildcard record serves: refuse, warn or allow.
foreignWildcards: refuse
# Keep a record for *.baseDomain, so that a name resolves before its Tunnel exists.
standingWildcard: false

# These Services can lead outside their namespace, so Tunnels to them are refused unless allowed.
allowExternalNameServices: false
allowSelectorlessServices: false

# Refuses `kubectl tunnel up HOST:PORT` for another machine. It stops a slip, not a user who means to.
forbidRemoteTargets: false

# How often Cloudflare is compared with the Tunnels.
driftIntervalSec: 60
# What to do with this install's Cloudflare resources whose Tunnel is gone: delete or report.
sweep:
  mode: delete
  graceSec: 600

# The cloudflared pods.
connector:
  image: cloudflare/cloudflared:2026.10.2
  # How long a stopping pod may finish its requests.
  drainSec: 30
  # For Tunnels whose spec.connector names none. If null: 1, or 2 for a Gateway that admits other namespaces.
  replicas: null
  # auto, quic or http2.
  protocol: auto
  # If empty: requests of 20m and 48Mi, and a limit of 256Mi.
  resources: {}
  # Of every pod.
  labels: {}
  annotations: {}
  env: []
  affinity: {}
  imagePullSecrets: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# The proxy beside cloudflared in every pod.
router:
  # A full reference, such as registry.example.com/tunnel-operator:0.1.0. If empty: the operator's own image.
  image: ""
  # For Tunnels with no spec.connector.routerResources. If empty: those of cloudflared in the same pod.
  resources: {}
  # Send to each Service's own address, as a mesh may need, and not straight to its pods.
  serviceUpstream: false
  # Write a JSON line for each request to the router's output.
  accessLog: true

# Lets people with no kubeconfig log in through Cloudflare Access: see docs/reference/login.md.
login:
  # Such as login.example.com. If empty, no one can.
  hostname: ""
  # Who may, as in spec.access, such as {emailDomains: [example.com]}.
  access: {}
  # The greatest age of a session and of its tunnels.
  maxAge: 24h
  # The owner of a person's Tunnels. With "{email}", the person is the cluster user of that name.
  username: "login:{email}"
  # The operator's port that the hostname leads to.
  port: 8083

# Where POST /v1/tunnels, and people who have logged in, make their Tunnels.
apiNamespace: default

# Telemetry, stopped tunnels and the audit trail. By default they are in SQLite, on a volume.
database:
  # PostgreSQL, which more than one replica needs: postgres://USER:PASSWORD@HOST/DATABASE.
  # Give it here, or name a Secret that holds it.
  url: ""
  existingSecret: ""
  existingSecretKey: url
  # The volume, which outlives an uninstall. With PostgreSQL there is none.
  persistence:
    # If false, history is lost whenever the operator's pod is replaced.
    enabled: true
    size: 2Gi
    # If empty: the cluster's default.
    storageClass: ""
    existingClaim: ""
    # Lets the operator write to the volume. It is left out on OpenShift, which chooses its own.
    fsGroup: 65532
metricsRetention: 7d
requestRetention: 24h
maxRequestsPerTunnel: 50000
maxLoggedRequests: 500000
# Of audit rows and stopped tunnels, such as 365d. For ever if empty.
auditRetention: ""

# The ServiceMonitor and the alerts need the Prometheus Operator's CRDs. Give each the labels that its reader looks for.
monitoring:
  # Label active Tunnels with their owners' names. Whoever reaches `port` can read those.
  nameOwners: false
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    # Where your people can read the runbook.
    runbookUrl: docs/runbook.md
    labels: {}
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

# Turn it off for a second install in the same cluster. Uninstalling never removes the CRD.
crd:
  install: true

uninstall:
  # `helm uninstall` refuses while this class has Tunnels. With this, it deletes them first.
  deleteTunnels: false

# The operator's own pods.
image:
  repository: tunnel-operator
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
replicas: 1
# Only a single replica may go without.
leaderElection: true
# The address to listen on. If empty, all of them, IPv6 and IPv4.
host: ""
# The HTTP API and the metrics.
port: 8080
# The HTTP API alone, for the API server's Service proxy. If null, 8081, or 8082 where port is 8081.
proxyPort: null
logLevel: info
# Enough for 1,000 Tunnels: see docs/performance.md.
resources:
  requests:
    cpu: 100m
    memory: 100Mi
  limits:
    memory: 256Mi
podLabels: {}
podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# More environment, such as HTTPS_PROXY. An entry replaces the chart's variable of the same name.
extraEnv: []
# For a proxy's certificate authority, for example.
extraVolumes: []
extraVolumeMounts: []

networkPolicy:
  enabled: false
  # The peers that may reach `port` and the routers' metrics: Prometheus, and clients of the HTTP API.
  from: []
  # More egress rules for the operator: to a proxy, or to a database on another port than 5432.
  extraEgress: []
  # Each of these namespaces gets a policy for its cloudflared pods.
  connectorNamespaces: []
