# Three replicas of the lock and sequence service in examples/locks, which speaks HTTP at locks:8080.
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: locks
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: app
          image: localhost/locks:0.4.0
          ports:
            - {name: http, containerPort: 8080}
          # It fails while the app catches up.
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 1
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
