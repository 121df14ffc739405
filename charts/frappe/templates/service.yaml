apiVersion: v1
kind: Service
metadata:
  name: {{ include "frappe.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "frappe.metadata" (dict "root" .) | nindent 2 }}
spec:
  selector: {{- include "frappe.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 7072, targetPort: metrics}
    - {name: lookup, port: 7073, targetPort: lookup}
