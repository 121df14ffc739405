apiVersion: v1
kind: Service
metadata:
  name: {{ include "frappe.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "frappe.labels" . | nindent 4 }}
spec:
  selector: {{- include "frappe.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 7072, targetPort: metrics}
    - {name: lookup, port: 7073, targetPort: lookup}
