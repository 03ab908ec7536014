apiVersion: v2
name: tunnel-operator
description: Turns a Tunnel resource into a Cloudflare tunnel, a DNS record and a cloudflared Deployment
type: application
version: 0.1.0
appVersion: 0.1.0
# ValidatingAdmissionPolicy became generally available in 1.30.
kubeVersion: ">=1.30.0-0"
keywords: [cloudflare, tunnel, cloudflared, ingress]
