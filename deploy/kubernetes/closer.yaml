# Set `origin` and `image` below, then:
#
#   kubectl create secret generic closer \
#     --from-literal=cluster-secret=$(openssl rand -hex 32) --from-literal=admin-token=$(openssl rand -hex 32)
#   kubectl apply -f closer.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: closer
data:
  closer.toml: |
    origin = "https://videos.example.com"

    # Metrics, admin and siblings, away from viewers.
    admin_listen = "0.0.0.0:9090"
    peer_dns = "http://closer-nodes:9090"

    # Less than the volume, since the file system needs some of that.
    capacity = "90GiB"
    reserve = "10GiB"

    log_format = "json"
---
# For viewers. It leads only to ready nodes; put an Ingress or a load balancer in front.
apiVersion: v1
kind: Service
metadata:
  name: closer
spec:
  selector: {app.kubernetes.io/name: closer}
  ports:
    - {name: http, port: 80, targetPort: viewers}
---
# For siblings and Prometheus: a name with every node's address.
apiVersion: v1
kind: Service
metadata:
  name: closer-nodes
spec:
  clusterIP: None
  # A draining node is not ready, yet its siblings must still fetch its units from it.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: closer}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: closer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: closer}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: closer
spec:
  serviceName: closer-nodes
  replicas: 3
  podManagementPolicy: Parallel
  # Longer than peer_dns_interval and a DNS cache together, so that the siblings have found a
  # restarted node before the next one drains.
  minReadySeconds: 45
  selector:
    matchLabels: {app.kubernetes.io/name: closer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: closer}
    spec:
      # The drain before the stop, then drain_timeout.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: closer}
      containers:
        - name: closer
          # Built from the Dockerfile, and pushed to where your cluster pulls from.
          image: closer:0.2.0
          args: [serve]
          env:
            - {name: CLOSER_CONFIG, value: /etc/closer/closer.toml}
            - {name: CLOSER_ADMIN_URL, value: "http://127.0.0.1:9090"}
            - name: CLOSER_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: CLOSER_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: closer, key: cluster-secret}
            - name: CLOSER_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: closer, key: admin-token}
          ports:
            - {name: viewers, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop:
              exec:
                # The pause lets the Service drop the pod even when there is nothing to hand over.
                command: [sh, -c, "closer drain --timeout 60s; sleep 5"]
          # No memory limit: the page cache counts against it, and that is what makes hits fast.
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/closer, readOnly: true}
            - {name: store, mountPath: /var/cache/closer}
      volumes:
        - name: config
          configMap: {name: closer}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
