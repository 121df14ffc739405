{{- define "frappe.monitoring.metadata" -}}
name: {{ include "frappe.name" .root }}-{{ .suffix }}
namespace: {{ .root.Release.Namespace | quote }}
{{ include "frappe.metadata" . }}
{{- end }}

{{- with .Values.monitoring.podMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "frappe.monitoring.metadata" (dict "root" $ "suffix" "operator" "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "frappe.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - {port: metrics, interval: {{ .interval }}}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "frappe.monitoring.metadata" (dict "root" $ "suffix" "members" "labels" .labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- with $.Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchExpressions:
      - {key: frappe.dev/member, operator: Exists}
  podMetricsEndpoints:
    - port: frappe-metrics
      interval: {{ .interval }}
      # The labels by which the operator names a group.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_frappe_dev_group], targetLabel: group}
        - {sourceLabels: [__meta_kubernetes_namespace], targetLabel: group_namespace}
{{- end }}
{{- end }}

{{- with .Values.monitoring.rules }}
{{- if .enabled }}
{{- $file := $.Files.Get "files/alerts.yaml" | fromYaml }}
{{- $disabled := .disabled }}
{{- $unknown := .disabled }}
{{- range $group := $file.groups }}
{{- $kept := list }}
{{- range $group.rules }}
{{- $unknown = without $unknown .alert }}
{{- if not (has .alert $disabled) }}{{ $kept = append $kept . }}{{ end }}
{{- end }}
{{- $_ := set $group "rules" $kept }}
{{- end }}
{{- if $unknown }}{{ fail (printf "monitoring.rules.disabled names no alert of this chart: %v" $unknown) }}{{ end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "frappe.monitoring.metadata" (dict "root" $ "suffix" "alerts" "labels" .labels) | nindent 2 }}
spec: {{- toYaml $file | nindent 2 }}
{{- end }}
{{- end }}

{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "frappe.monitoring.metadata" (dict "root" $ "suffix" "dashboard" "labels" .labels) | nindent 2 }}
data:
  frappe.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
