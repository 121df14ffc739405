{{- define "frappe.rules.groups" -}}
- {apiGroups: [frappe.dev], resources: [replicationgroups], verbs: [get, list, watch]}
- {apiGroups: [frappe.dev], resources: [replicationgroups/status], verbs: [patch]}
{{- if dig "restores" true (.Values.rbac | default dict) }}
- {apiGroups: [frappe.dev], resources: [restores], verbs: [get, list, watch]}
- {apiGroups: [frappe.dev], resources: [restores/status], verbs: [patch]}
{{- end }}
- {apiGroups: [""], resources: [pods, persistentvolumeclaims], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [""], resources: [services, configmaps], verbs: [get, list, watch, create, patch]}
# Secrets are read by name, never listed.
- {apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete]}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch]}
- {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
- {apiGroups: [""], resources: [events], verbs: [create, list]}
# An operator of release 0.1.0 still runs for a moment during an upgrade.
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
{{- end }}

{{- define "frappe.rules.nodes" -}}
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
- {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
{{- end }}

{{- define "frappe.rules.freshness" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ include "frappe.name" . }}], verbs: [get]}
{{- end }}

{{- define "frappe.rules.lease" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ include "frappe.name" . }}], verbs: [get, patch, update]}
{{- end -}}

{{- $account := .Values.serviceAccount | default (dict "create" true) }}
{{- if $account.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "frappe.serviceAccount" . }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "frappe.metadata" (dict "root" . "annotations" $account.annotations) | nindent 2 }}
{{- end }}
{{- include "frappe.grant" (dict "root" . "purpose" "lease" "namespace" .Release.Namespace) }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "frappe.grant" (dict "root" $ "purpose" "groups" "namespace" .) }}
{{- end }}
{{- if .Values.readNodes }}
{{- include "frappe.grant" (dict "root" . "purpose" "nodes" "namespace" "") }}
{{- end }}
{{- with .Values.leaseReaders }}
{{- include "frappe.grant" (dict "root" $ "purpose" "freshness" "namespace" $.Release.Namespace "subjects" .) }}
{{- end }}
