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
