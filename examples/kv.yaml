# Three replicas of the kv example, which speaks the Redis protocol at kv:6379.
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata:
  name: kv
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: app
          image: localhost/frappe:0.4.0
          args: [example-kv]
          ports:
            - {name: redis, containerPort: 6379}
          # The app opens its port once it has caught up.
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 1
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
