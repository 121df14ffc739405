# Three replicas of the SQLite ledger in examples/ledger, which speaks HTTP at ledger:8080.
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: ledger
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: app
          image: localhost/ledger:0.4.0
          ports:
            - {name: http, containerPort: 8080}
          # It fails while the app catches up.
          readinessProbe:
            httpGet: {path: /member, port: http}
            periodSeconds: 1
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
