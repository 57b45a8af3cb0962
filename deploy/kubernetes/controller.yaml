# The controllers share the topic's partitions and one PostgreSQL catalog.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dynrep-controller
  labels: { app.kubernetes.io/name: dynrep }
spec:
  replicas: 2
  # Two releases, or two configs, never work on the catalog at once.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: dynrep, app.kubernetes.io/component: controller }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynrep
        app.kubernetes.io/component: controller
        dynrep/totals: "true"
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: dynrep, app.kubernetes.io/component: controller }
      containers:
        - name: controller
          image: dynrep:0.1.0
          args: [run, --config, /etc/dynrep/config/dynrep.toml]
          env:
            - { name: DYNREP_MQTT__USERNAME, value: controller@dynrep }
          ports:
            - { name: metrics, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { cpu: "2", memory: 1Gi }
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
              - { key: agent-token, path: agent-token } # for `dynrep verify`
              - { key: ca.pem, path: ca.pem }
              - { key: catalog-url, path: catalog-url }
              - { key: kafka-password, path: kafka-password }
              - { key: mqtt-password, path: mqtt-password }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dynrep-controller
  labels: { app.kubernetes.io/name: dynrep }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: dynrep, app.kubernetes.io/component: controller }
---
# For a ServiceMonitor or endpoint discovery: the controllers and the audit, as one job.
apiVersion: v1
kind: Service
metadata:
  name: dynrep
  labels: { app.kubernetes.io/name: dynrep }
spec:
  clusterIP: None
  # A controller that has lost Kafka is not ready, and that is when its metrics matter most.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: dynrep, dynrep/totals: "true" }
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
