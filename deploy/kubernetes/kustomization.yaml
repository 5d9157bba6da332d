# kubectl apply --kustomize deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, disruption-budget.yaml, autoscaler.yaml]
images:
  - {name: streamfilter, newName: registry.example.com/streamfilter}
# The map's name follows its content, so a changed setting rolls the workers.
configMapGenerator:
  - {name: streamfilter, files: [streamfilter.toml]}
