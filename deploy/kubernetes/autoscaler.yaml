# Scales on the workers' own lag. Prometheus Adapter's default rules offer a pod's gauge under its own
# name, summed over the pod's partitions.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: streamfilter
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: streamfilter}
  minReplicas: 2  # enough to hold every symbol with one of them gone
  maxReplicas: 4  # the partitions of the input topic; more would be idle
  metrics:
    - type: Pods
      pods:
        metric: {name: streamfilter_consumer_lag}
        target: {type: AverageValue, averageValue: "2000"}
  # Every change moves partitions, which pauses them and so adds lag for a while.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
      policies: [{type: Percent, value: 100, periodSeconds: 180}]
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
