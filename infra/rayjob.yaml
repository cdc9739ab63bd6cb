# One sweep on a cluster that grows for it and is then removed. Needs KubeRay 1.6 or later, the
# ConfigMap `sweep` and the Secret `episweep`: see docs/guides/clusters.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: episweep
spec:
  # Pods are removed with their disks, so results must go to object storage.
  entrypoint: episweep run /sweep/sweep.toml --out s3://YOUR-BUCKET/results
  backoffLimit: 2 # a new cluster resumes the sweep
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: { mode: token } # KubeRay draws the token
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: { num-cpus: "0" }
      template:
        spec:
          securityContext: &user { runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000 }
          containers:
            - name: head
              image: &image YOUR-REGISTRY/episweep:0.1.0
              securityContext: &plain
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              envFrom: [{ secretRef: { name: episweep } }]
              resources:
                requests: { cpu: "2", memory: 6Gi }
                limits: { cpu: "2", memory: 6Gi }
              volumeMounts: [{ name: sweep, mountPath: /sweep, readOnly: true }]
          volumes: [{ name: sweep, configMap: { name: sweep } }]
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            securityContext: *user
            containers:
              - name: worker
                image: *image
                securityContext: *plain
                resources:
                  requests: { cpu: "8", memory: 16Gi }
                  limits: { cpu: "8", memory: 16Gi }
