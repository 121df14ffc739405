# The operator's image. New groups also take it for their sidecars, and then keep it.
image:
  repository: localhost/frappe
  # The chart's appVersion if empty.
  tag: ""
  # sha256:..., which is then pulled whatever the tag points to.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica acts at a time; the others serve Lookup and take over its Lease.
replicas: 2

# Lets a drain take only one replica at a time. There is none for a single replica.
podDisruptionBudget:
  enabled: true

# How many groups with spec.rollout.followOperator take a new sidecar at a time.
concurrentUpgrades: 2

# Give members no fixed user and no fsGroup, because the platform assigns them. auto means: on OpenShift.
platformAssignsIds: auto

# Manage groups in these namespaces only, with a Role in each. Empty means the whole cluster.
watchNamespaces: []

# Read nodes and persistent volumes, which needs a ClusterRole. Without it the operator knows
# neither zones nor cordons.
readNodes: true

# Who may get the operator's Lease, as the subjects of a RoleBinding. `frappe status` reads it to tell whether
# a status is stale. It holds only the name of the operator's pod, and times. For example:
#   - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: developers}
leaseReaders: []

crds:
  # Install and upgrade each CRD, unless someone else has installed it. Uninstalling keeps them.
  install: true

rbac:
  # ClusterRoles that add Frappe's resources to the roles view, edit and admin. auto means: if crds.install is true.
  aggregate: auto
  # Give the operator the rights to Restores. Without them it carries out none, and goes on caring for its groups.
  restores: true

serviceAccount:
  create: true
  # The name of the release's other objects if empty.
  name: ""
  annotations: {}

# Lets the operator work in a namespace that denies all traffic by default.
networkPolicy:
  enabled: false

# A filter in the syntax of RUST_LOG.
logLevel: info
# text or json. A group's sidecars have their own setting, spec.sidecar.logFormat.
logFormat: text

# The first two need the Prometheus Operator's CRDs. Set the labels that your Prometheus selects by.
monitoring:
  # Scrape the operator and every sidecar.
  podMonitor:
    enabled: false
    labels: {}
    interval: 30s
  # Alerts, as a PrometheusRule.
  rules:
    enabled: false
    labels: {}
    # The names of alerts to leave out.
    disabled: []
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

resources:
  requests: {cpu: 100m, memory: 64Mi}

# Neither names a user, so that a platform may assign one. The image's own is 65532.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# More variables for the operator, such as HTTPS_PROXY for its backups.
env: []

# For every object of the chart, and for the operator's pods.
commonLabels: {}
commonAnnotations: {}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
