{{- define "frappe.name" -}}
{{ contains "frappe" .Release.Name | ternary .Release.Name (printf "%s-frappe" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* For objects outside the release's namespace, where two releases may have the same name. */}}
{{- define "frappe.qualifiedName" -}}
{{ include "frappe.name" . }}.{{ .Release.Namespace }}
{{- end }}

{{- define "frappe.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end }}

{{- define "frappe.selector" -}}
app.kubernetes.io/name: frappe-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "frappe.labels" -}}
{{ include "frappe.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* A role and its binding to .subjects, or else to the operator: in .namespace, or for the cluster if that is empty. */}}
{{- define "frappe.grant" }}
{{- $kind := .namespace | empty | ternary "ClusterRole" "Role" }}
{{- $name := printf "%s.%s" (include "frappe.qualifiedName" .root) .purpose }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "frappe.labels" .root | nindent 4 }}
rules: {{- include (printf "frappe.rules.%s" .purpose) .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "frappe.labels" .root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  {{- with .subjects }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  - {kind: ServiceAccount, name: {{ include "frappe.name" .root }}, namespace: {{ .root.Release.Namespace | quote }}}
  {{- end }}
{{- end }}
