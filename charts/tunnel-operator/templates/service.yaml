apiVersion: v1
kind: Service
metadata:
  name: {{ include "tunnel-operator.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  selector: {{- include "tunnel-operator.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.port }}, targetPort: http}
    - {name: proxy, port: {{ include "tunnel-operator.proxyPort" . }}}
{{- with include "tunnel-operator.loginPort" . }}
---
# The one Service of this namespace that the operator publishes, at login.hostname.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "tunnel-operator.name" $ }}-login
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
spec:
  selector: {{- include "tunnel-operator.selector" $ | nindent 4 }}
  ports:
    - {name: login, port: {{ . }}}
{{- end }}
