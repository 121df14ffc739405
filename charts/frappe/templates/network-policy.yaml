{{- if dig "enabled" false (.Values.networkPolicy | default dict) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "frappe.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "frappe.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "frappe.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: metrics}, {port: lookup}]
  # No selector can name the API server or the buckets of backups.
  egress:
    - {}
{{- end }}
