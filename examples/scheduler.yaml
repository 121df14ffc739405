# Three replicas of the job scheduler in examples/scheduler, which speaks HTTP at scheduler:8080.
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: scheduler
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: app
          image: localhost/scheduler:0.4.0
          env:
            # The origins that webhooks may go to, separated by commas, as in http://billing:8080.
            - {name: WEBHOOK_ORIGINS, value: ""}
          ports:
            - {name: http, containerPort: 8080}
          # It fails while the app catches up.
          readinessProbe:
            httpGet: {path: /member, port: http}
            periodSeconds: 1
          resources:
            requests: {cpu: 10m, memory: 128Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
