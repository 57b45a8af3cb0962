# One audit covers all partitions. Its state is in the catalog's database.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dynrep-audit
  labels: { app.kubernetes.io/name: dynrep }
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: dynrep, app.kubernetes.io/component: audit }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynrep
        app.kubernetes.io/component: audit
        dynrep/totals: "true"
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9465" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: audit
          image: dynrep:0.1.0
          args: [audit, --config, /etc/dynrep/config/dynrep.toml]
          ports:
            - { name: metrics, containerPort: 9465 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 512Mi }
            limits: { cpu: "1", memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/dynrep/config, readOnly: true }
            - { name: secrets, mountPath: /etc/dynrep/secrets, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: dynrep } }
        - { name: tmp, emptyDir: { sizeLimit: 256Mi } }
        - name: secrets
          secret:
            secretName: dynrep-controller
            defaultMode: 288 # 0440
            items:
              - { key: ca.pem, path: ca.pem }
              - { key: catalog-url, path: catalog-url }
              - { key: kafka-password, path: kafka-password }
