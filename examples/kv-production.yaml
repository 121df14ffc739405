# The kv example with the settings that a real service should think about. docs/resource.md has them all.
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: store
spec:
  # Three voters, and an idle member that takes a silent voter's vote within seconds.
  replicas: 4
  maxVoters: 3
  storage:
    size: 10Gi
  policy:
    replaceAfter: 10m
  rollout:
    # A build that dies within a minute reaches only one member.
    minReadySeconds: 60
  networkPolicy:
    enabled: true
    clients:
      - podSelector: {} # any pod of this namespace
  sidecar:
    # Named here, so that upgrading it is a change that you review.
    image: localhost/frappe:0.4.0
    resources:
      requests: {cpu: 100m, memory: 128Mi}
      limits: {memory: 512Mi}
  template:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: app
          image: localhost/frappe:0.4.0
          args: [example-kv]
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
