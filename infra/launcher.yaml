# For `ray up`, from the repository's root: a head, and spot workers that come and go with demand.
cluster_name: episweep
max_workers: 16
idle_timeout_minutes: 5
provider: { type: aws, region: us-west-2, cache_stopped_nodes: false }
auth: { ssh_user: ubuntu }

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # so that no actor crowds the driver
    node_config:
      InstanceType: m6i.xlarge
      # Ubuntu 24.04: see docs/guides/clusters.md. The C library of Ray's default is too old for the wheels.
      ImageId: &image YOUR-AMI
      BlockDeviceMappings: &disk [{ DeviceName: /dev/sda1, Ebs: { VolumeSize: 40 } }]
  worker:
    min_workers: 0
    max_workers: 16
    resources: {}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: { MarketType: spot }

file_mounts:
  ~/dist: ./dist
  ~/constraints.txt: ./constraints.txt
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - cloud-init status --wait; sudo apt-get update && sudo apt-get install -y python3-venv
  - python3 -m venv ~/uv && ~/uv/bin/pip install uv
  - ~/uv/bin/uv venv --allow-existing --python 3.11 ~/venv
  - >-
    ~/uv/bin/uv pip install --python ~/venv --compile-bytecode -c ~/constraints.txt
    "$(ls ~/dist/episweep-*.whl)[cluster,postgres,s3]"
  - >-
    echo 'export PATH=~/venv/bin:$PATH RAY_AUTH_MODE=token RAY_USAGE_STATS_REPORT_URL=none'
    >>~/.bashrc
head_setup_commands: []

# The dashboard stays on the head's loopback; `ray dashboard` tunnels to it.
head_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
