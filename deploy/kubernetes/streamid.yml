# One feeder. For another, copy this file with its name in place of "north". The secret comes first:
#   kubectl create secret generic streamid-north --from-file=password --from-file=ca.pem
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamid-north
data:
  config.toml: |
    bus = [{ name = "650" }, { name = "632" }, { name = "671" }]

    [feeder]
    name = "north"

    [mqtt]
    host = "mosquitto"
    username = "streamid-north"
    password_file = "/run/secrets/streamid/password"
    ca_file = "/run/secrets/streamid/ca.pem"

    [http]
    listen = "0.0.0.0:9464"
---
apiVersion: v1
kind: Service
metadata:
  name: streamid-north
  labels: {app: streamid, feeder: north}
spec:
  clusterIP: None
  # A daemon that has lost its broker is not ready, and must still be scraped.
  publishNotReadyAddresses: true
  selector: {app: streamid, feeder: north}
  ports:
    - {name: http, port: 9464}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamid-north
spec:
  serviceName: streamid-north
  replicas: 1  # never more: they would share one MQTT session
  selector:
    matchLabels: {app: streamid, feeder: north}
  template:
    metadata:
      labels: {app: streamid, feeder: north}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamid
          image: streamid:0.1.0  # built from deploy/Containerfile, and pushed to your registry
          ports:
            - {name: http, containerPort: 9464}
          # For a week from a PMU at every bus of IEEE 123, which benchmarks/memory.py measures at 3.1 GB.
          # docs/method/speed.md has other sizes.
          resources:
            requests: {cpu: 500m, memory: 3Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/streamid, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/streamid, readOnly: true}
            - {name: state, mountPath: /var/lib/streamid}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: streamid-north}}
        - {name: secrets, secret: {secretName: streamid-north}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
