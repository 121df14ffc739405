# Three replicas of the Django site in examples/django, which speaks HTTP at django:8000. It needs a Secret:
#   kubectl create secret generic django --from-literal=key="$(openssl rand -hex 32)"
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: django
spec:
  replicas: 3
  # Every database in /var/lib/sqlite is replicated.
  sqlite: {}
  template:
    spec:
      containers:
        - name: app
          image: localhost/django:0.4.0
          env:
            - name: DJANGO_SECRET_KEY
              valueFrom:
                secretKeyRef: {name: django, key: key}
            - {name: DJANGO_ALLOWED_HOSTS, value: "localhost,127.0.0.1,django"}
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet:
              path: /admin/login/
              port: http
              httpHeaders: [{name: Host, value: localhost}]
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 192Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
