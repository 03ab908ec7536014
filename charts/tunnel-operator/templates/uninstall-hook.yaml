{{- /*
Without the operator, nothing would remove the Tunnels' DNS records or release their finalizers.

Only Helm knows to hold a hook back: applied as a plain manifest, it would run at once. So a
rendered chart has no hooks.

Helm's error shows a failed Job's name, so each name says what to do. Helm 3.18 and later add its log.
*/}}
{{- if include "tunnel-operator.seesCluster" . }}
{{- $name := include "tunnel-operator.name" . }}
{{- $prepare := list "prepare-uninstall" (print "--class-name=" .Values.className) }}
{{- range $weight, $job := list
  (dict "name" "tunnel-operator-image-did-not-run-retry-or-use-no-hooks" "seconds" 30 "args" (list "--version"))
  (dict "name" (print $name "-delete-tunnels-first") "seconds" 280 "args" (.Values.uninstall.deleteTunnels | ternary (append $prepare "--delete-tunnels") $prepare))
}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $job.name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-weight: {{ quote $weight }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  # Sooner than Helm's five minutes, after which it would say only that it had timed out.
  activeDeadlineSeconds: {{ $job.seconds }}
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      {{- /* Another name, which keeps the pod out of the operator's Service. */}}
      {{- $own := dict "app.kubernetes.io/name" (print $.Chart.Name "-uninstall") "app.kubernetes.io/instance" $.Release.Name }}
      labels: {{ include "tunnel-operator.strings" (list $own $.Values.podLabels) }}
    spec:
      restartPolicy: Never
      {{- include "tunnel-operator.pod" $ | nindent 6 }}
      {{- with $.Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
      containers:
        - name: check
          {{- include "tunnel-operator.container" $ | nindent 10 }}
          args: {{ toJson $job.args }}
          env:
            - {name: RELEASE_NAME, value: {{ quote $.Release.Name }}}
            - {name: RELEASE_REVISION, value: {{ quote $.Release.Revision }}}
            - {name: RELEASE_DEPLOYMENT, value: {{ quote $name }}}
{{- end }}
{{- end }}
