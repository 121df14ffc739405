{{- define "frappe.name" -}}
{{ contains "frappe" .Release.Name | ternary .Release.Name (printf "%s-frappe" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* For objects outside the release's namespace, where two releases may have the same name. */}}
{{- define "frappe.qualifiedName" -}}
{{ include "frappe.name" . }}.{{ .Release.Namespace }}
{{- end }}

{{- define "frappe.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}{{ with .Values.image.digest }}@{{ . }}{{ end }}
{{- end }}

{{- define "frappe.selector" -}}
app.kubernetes.io/name: frappe-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "frappe.serviceAccount" -}}
{{ dig "name" "" (.Values.serviceAccount | default dict) | default (include "frappe.name" .) }}
{{- end }}

{{- define "frappe.ownLabels" -}}
{{ include "frappe.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* The labels and annotations of an object. Its own .labels and .annotations win over the common ones. */}}
{{- define "frappe.metadata" -}}
{{- $values := .root.Values -}}
labels: {{- merge (include "frappe.ownLabels" .root | fromYaml) (.labels | default dict) ($values.commonLabels | default dict) | toYaml | nindent 2 }}
{{- with merge (dict) (.annotations | default dict) ($values.commonAnnotations | default dict) }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* "true" if .value is true, or if it is auto and .auto holds. `helm upgrade --reuse-values` leaves new values unset. */}}
{{- define "frappe.isOn" -}}
{{- if kindIs "bool" .value | ternary .value .auto }}true{{ end }}
{{- end }}

{{/* "true" on OpenShift, unless this upgrades an operator that gave fixed ids. Its groups run with an exemption, and get none. */}}
{{- define "frappe.assignsIdsByDefault" -}}
{{- if .Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- $present := lookup "apps/v1" "Deployment" .Release.Namespace (include "frappe.name" .) }}
{{- if or (not $present) (contains "--platform-assigns-ids" (toJson $present.spec)) }}true{{ end }}
{{- end }}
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
  {{- include "frappe.metadata" (dict "root" .root) | nindent 2 }}
rules: {{- include (printf "frappe.rules.%s" .purpose) .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  {{- include "frappe.metadata" (dict "root" .root) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  {{- with .subjects }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  - {kind: ServiceAccount, name: {{ include "frappe.serviceAccount" .root }}, namespace: {{ .root.Release.Namespace | quote }}}
  {{- end }}
{{- end }}
