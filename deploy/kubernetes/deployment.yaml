apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamfilter
  labels: {app.kubernetes.io/name: streamfilter}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamfilter}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamfilter}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      terminationGracePeriodSeconds: 60  # more than shutdown_timeout
      enableServiceLinks: false  # their variables could be taken for STREAMFILTER_* settings
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      # Numba reads a cache only where it could also write, so the image's kernels are copied to a volume.
      initContainers:
        - name: kernels
          image: streamfilter:0.1.0
          command: [cp, -R, /opt/kernels/., /kernels]
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: worker
          image: streamfilter:0.1.0
          args: [run, --config, /etc/streamfilter/streamfilter.toml]
          envFrom:
            - secretRef: {name: streamfilter, optional: true}  # STREAMFILTER_SASL_PASSWORD
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: settings, mountPath: /etc/streamfilter, readOnly: true}
            - {name: kernels, mountPath: /opt/kernels}
            - {name: scratch, mountPath: /tmp}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - {name: settings, configMap: {name: streamfilter}}
        - {name: kernels, emptyDir: {}}
        - {name: scratch, emptyDir: {}}
