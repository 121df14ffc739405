apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "frappe.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "frappe.metadata" (dict "root" .) | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "frappe.selector" . | nindent 6 }}
  template:
    metadata:
      {{- include "frappe.metadata" (dict "root" . "labels" .Values.podLabels "annotations" .Values.podAnnotations) | nindent 6 }}
    spec:
      serviceAccountName: {{ include "frappe.serviceAccount" . }}
      automountServiceAccountToken: true
      enableServiceLinks: false
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          # Otherwise the pods that an upgrade is about to remove would count, and the new ones could share a node.
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "frappe.selector" . | nindent 14 }}
      {{- /* `helm upgrade --reuse-values` from release 0.1.0 leaves both security contexts unset. */}}
      {{- $defaults := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
      securityContext: {{ .Values.podSecurityContext | default $defaults | toJson }}
      containers:
        - name: operator
          image: {{ include "frappe.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --sidecar-image={{ include "frappe.image" . }}
            - --lease={{ include "frappe.name" . }}
            - --lookup-address={{ include "frappe.name" . }}.{{ .Release.Namespace }}.svc:7073
            {{- range .Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- if hasKey .Values "concurrentUpgrades" }}
            - --concurrent-upgrades={{ .Values.concurrentUpgrades }}
            {{- end }}
            {{- if include "frappe.isOn" (dict "value" .Values.platformAssignsIds "auto" (include "frappe.assignsIdsByDefault" . | empty | not)) }}
            - --platform-assigns-ids
            {{- end }}
            {{- if not .Values.readNodes }}
            - --no-nodes
            {{- end }}
          env:
            - {name: RUST_LOG, value: {{ .Values.logLevel | quote }}}
            - {name: FRAPPE_LOG_FORMAT, value: {{ .Values.logFormat }}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 7072}
            - {name: lookup, containerPort: 7073}
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          {{- $defaults = dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) }}
          securityContext: {{ .Values.securityContext | default $defaults | toJson }}
