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

crds:
  # Install and upgrade the CRD, unless someone else has installed it. Uninstalling keeps it.
  install: true

# A filter in the syntax of RUST_LOG.
logLevel: info

resources:
  requests: {cpu: 100m, memory: 64Mi}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
