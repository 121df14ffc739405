# The operator's image. New groups also take it for their sidecars, and then keep it.
image:
  repository: localhost/frappe
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica acts at a time; the others serve Lookup and take over its Lease.
replicas: 1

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
  # Install and upgrade the CRD, unless someone else has installed it. Uninstalling keeps it.
  install: true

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

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
