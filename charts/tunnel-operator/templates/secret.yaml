{{- with .Values.cloudflare }}
{{- if and .apiToken .existingSecret }}
{{- fail "set cloudflare.apiToken or cloudflare.existingSecret, not both" }}
{{- end }}
{{- if not .existingSecret }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "tunnel-operator.name" $ }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
data:
  token: {{ required "set cloudflare.apiToken, or cloudflare.existingSecret to a Secret that holds the token" .apiToken | default "" | b64enc | quote }}
{{- end }}
{{- end }}
