# NOT TRIED on a real account: this file is only validated against Ray's schema. It starts machines that cost money
# until `ray down`. It needs boto3 and AWS credentials on your own machine. From the project's folder:
#
#   python -m pip wheel --no-deps --wheel-dir dist .
#   ray up -y --disable-usage-stats --no-config-cache deploy/cluster-aws.yaml
cluster_name: saddlenet
max_workers: 2

provider:
  type: aws
  region: eu-west-1
  availability_zone: eu-west-1a # One zone, since every step waits for a round trip.
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &machine
      InstanceType: c6i.xlarge # The same kind everywhere, for the same result to the bit.
      ImageId: IMAGE_ID # fill in: Ubuntu 24.04 in this region
  worker:
    min_workers: 2
    max_workers: 2
    resources: {}
    node_config: *machine

# The project is not on PyPI, so the hosts get the one wheel in dist/.
file_mounts:
  ~/saddlenet-wheel: dist

setup_commands:
  - sudo apt-get -o DPkg::Lock::Timeout=300 update -q && sudo apt-get -o DPkg::Lock::Timeout=300 install -qy python3-venv
  - test -x ~/saddlenet-env/bin/python || python3 -m venv ~/saddlenet-env
  - grep -q saddlenet-env ~/.bashrc || sed -i '1i export PATH=~/saddlenet-env/bin:$PATH' ~/.bashrc
  # The second install replaces a build that has the same version number.
  - wheel=$(ls -t ~/saddlenet-wheel/saddlenet-*.whl | head -n 1) && ~/saddlenet-env/bin/python -m pip install --quiet "$wheel[ray]" boto3 && ~/saddlenet-env/bin/python -m pip install --quiet --force-reinstall --no-deps "$wheel"
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 RAY_worker_niceness=0 ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - RAY_worker_niceness=0 ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
