# A cluster for the Dask Kubernetes operator, and a job that uses it. Push the image of infra/Dockerfile
# to a registry of yours, put its name here, and make three secrets:
#
#   kubectl create secret generic coremark-tls --from-file=ca.pem --from-file=cluster.pem
#   kubectl create secret generic coremark-s3 --from-env-file=aws.env
#   kubectl create secret generic coremark-job --from-file=key=coremark.key --from-file=recipients.csv
#   kubectl apply --filename infra/daskcluster.yaml

apiVersion: v1
kind: List
items:
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: coremark-dask
    data:
      DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
      DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
      DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cluster.pem
      DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cluster.pem
      DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cluster.pem

  - apiVersion: kubernetes.dask.org/v1
    kind: DaskCluster
    metadata:
      name: coremark
    spec:
      scheduler:
        spec:
          securityContext: &not-root
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
          containers:
            - name: scheduler
              image: &image coremark:0.3.0
              args: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, ":8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              envFrom:
                - configMapRef: {name: coremark-dask}
              resources:
                requests: {cpu: "1", memory: 2Gi}
              volumeMounts:
                - &mount-tls {name: tls, mountPath: /tls, readOnly: true}
          volumes:
            - &tls {name: tls, secret: {secretName: coremark-tls, defaultMode: 288}}  # 0440
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: coremark
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 8
        spec:
          securityContext: *not-root
          containers:
            - name: worker
              image: *image
              # The operator's own DASK_SCHEDULER_ADDRESS is tcp://, so the address is given here.
              args:
                - dask
                - worker
                - tls://coremark-scheduler:8786
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=3GB
                - --no-dashboard
              envFrom: &settings
                - configMapRef: {name: coremark-dask}
                - secretRef: {name: coremark-s3}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts: [*mount-tls]
          volumes: [*tls]

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: coremark-embed
    spec:
      backoffLimit: 6  # a new attempt does only what is missing
      podFailurePolicy:
        rules:
          - action: FailJob  # status 1: finished, and the catalog says which files failed
            onExitCodes: {operator: In, values: [1]}
      template:
        spec:
          restartPolicy: Never
          securityContext: *not-root
          containers:
            - name: embed
              image: *image
              args:
                - coremark
                - embed
                - s3://archive/source
                - s3://archive/copies
                - --catalog=s3://archive/catalog
                - --key=/job/key
                - --recipients=/job/recipients.csv
                - --scheduler=tls://coremark-scheduler:8786
              envFrom: *settings
              resources:
                requests: {cpu: "1", memory: 2Gi}
              volumeMounts:
                - *mount-tls
                - {name: job, mountPath: /job, readOnly: true}
          volumes:
            - *tls
            - {name: job, secret: {secretName: coremark-job, defaultMode: 288}}
