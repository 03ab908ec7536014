# Without the operator, nothing would remove the Tunnels' DNS records or release their finalizers.
apiVersion: batch/v1
kind: Job
metadata:
  # Helm's error shows this name and little else.
  name: {{ include "tunnel-operator.name" . }}-delete-tunnels-first
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      {{- include "tunnel-operator.pod" . | nindent 6 }}
      containers:
        - name: check
          {{- include "tunnel-operator.container" . | nindent 10 }}
          args:
            - prepare-uninstall
            - --class-name={{ .Values.className }}
            {{- if .Values.uninstall.deleteTunnels }}
            - --delete-tunnels
            {{- end }}
