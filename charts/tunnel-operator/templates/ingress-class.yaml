{{- with include "tunnel-operator.ingressClass" . }}
apiVersion: networking.k8s.io/v1
kind: IngressClass
metadata:
  name: {{ quote . }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
spec:
  controller: tunnel-operator.dev/{{ $.Values.className }}
{{- end }}
