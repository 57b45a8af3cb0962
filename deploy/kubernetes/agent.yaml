# The agent of the site `us`. Each site has one, in a cluster near its store.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dynrep-agent-us
  labels: { app.kubernetes.io/name: dynrep }
spec:
  replicas: 1 # never more: one agent has sole charge of a store
  serviceName: dynrep-agent-us
  selector:
    matchLabels: { app.kubernetes.io/name: dynrep, dynrep/site: us }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynrep
        app.kubernetes.io/component: agent
        dynrep/site: us
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would touch every file in the store.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: dynrep:0.1.0
          args: [agent, --config, /etc/dynrep/config/dynrep.toml, --site, us]
          env:
            - { name: DYNREP_MQTT__USERNAME, value: us }
          ports:
            - { name: https, containerPort: 8700 }
            - { name: s3, containerPort: 9000 }
          startupProbe:
            httpGet: { path: /livez, port: https, scheme: HTTPS }
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /livez, port: https, scheme: HTTPS }
            timeoutSeconds: 10
            failureThreshold: 12 # it checks the store, whose short outages a restart would not fix
          # Not /healthz: a full site, or one on the wrong store, must stay reachable to be drained or bound.
          readinessProbe:
            httpGet: { path: /livez, port: https, scheme: HTTPS }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { cpu: "2", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/dynrep/config, readOnly: true }
            - { name: secrets, mountPath: /etc/dynrep/secrets, readOnly: true }
            - { name: tmp, mountPath: /tmp }
            - { name: data, mountPath: /var/lib/dynrep }
      volumes:
        - { name: config, configMap: { name: dynrep } }
        - { name: tmp, emptyDir: { sizeLimit: 256Mi } }
        - name: secrets
          secret:
            secretName: dynrep-agent-us
            defaultMode: 288 # 0440
            items:
              - { key: agent-token, path: agent-token }
              - { key: ca.pem, path: ca.pem }
              - { key: client-token, path: client-token }
              - { key: kafka-password, path: kafka-password }
              - { key: mqtt-password, path: mqtt-password }
              - { key: s3-secret, path: s3-secret }
              - { key: tls.key, path: tls.key }
              - { key: tls.pem, path: tls.pem }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
---
# Other sites must reach this at sites.us.url, and clients at sites.us.s3_url.
# Give it the type or the route that suits your network.
apiVersion: v1
kind: Service
metadata:
  name: dynrep-agent-us
  labels: { app.kubernetes.io/name: dynrep }
spec:
  selector: { app.kubernetes.io/name: dynrep, dynrep/site: us }
  ports:
    - { name: https, port: 8700, targetPort: https }
    - { name: s3, port: 9000, targetPort: s3 }
