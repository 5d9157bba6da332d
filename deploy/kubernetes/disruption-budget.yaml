apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: streamfilter
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: streamfilter}
