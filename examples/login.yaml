# Only these people can open https://staging.BASE_DOMAIN. Put your own addresses in their place.
# It builds on service.yaml, whose Service `web` it uses. docs/guides/service.md says what the account needs.
apiVersion: tunnel-operator.dev/v1alpha1
kind: Tunnel
metadata:
  name: staging
spec:
  slug: staging
  service: {name: web}
  access:
    emailDomains: [example.com]
    emails: [contractor@example.org]
