{{- define "frappe.rules.view" -}}
- {apiGroups: [frappe.dev], resources: [replicationgroups, replicationgroups/status, replicationgroups/scale], verbs: [get, list, watch]}
- {apiGroups: [frappe.dev], resources: [restores, restores/status], verbs: [get, list, watch]}
{{- end }}

{{- define "frappe.rules.edit" -}}
- {apiGroups: [frappe.dev], resources: [replicationgroups, restores], verbs: [create, update, patch, delete, deletecollection]}
- {apiGroups: [frappe.dev], resources: [replicationgroups/scale], verbs: [update, patch]}
{{- end }}

{{/* A namespace's admin can give an operator only the rights that they have themselves. */}}
{{- define "frappe.rules.admin" -}}
- {apiGroups: [frappe.dev], resources: [replicationgroups/status, restores/status], verbs: [patch]}
- {apiGroups: [""], resources: [events], verbs: [create]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
{{- end }}

{{- if include "frappe.isOn" (dict "value" (dig "aggregate" "auto" (.Values.rbac | default dict)) "auto" .Values.crds.install) }}
{{- range $role := list "view" "edit" "admin" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "frappe.qualifiedName" $ }}.{{ $role }}
  {{- include "frappe.metadata" (dict "root" $ "labels" (dict (printf "rbac.authorization.k8s.io/aggregate-to-%s" $role) "true")) | nindent 2 }}
rules: {{- include (printf "frappe.rules.%s" $role) $ | nindent 2 }}
{{- end }}
{{- end }}
