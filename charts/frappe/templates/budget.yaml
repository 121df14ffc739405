{{- if and (dig "enabled" true (.Values.podDisruptionBudget | default dict)) (gt (int .Values.replicas) 1) }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "frappe.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "frappe.metadata" (dict "root" .) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "frappe.selector" . | nindent 6 }}
{{- end }}
