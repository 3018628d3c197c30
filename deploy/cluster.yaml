# A Ray cluster on your own machines. Fill in the four marked lines, then, from the project's folder:
#
#   python -m pip wheel --no-deps --wheel-dir dist .
#   RAY_UP_enable_autoscaler_v2=0 ray up -y --disable-usage-stats --no-config-cache deploy/cluster.yaml
#
# Without that variable `ray up` succeeds, but no worker ever joins. Every host needs sshd, rsync, and the same Python
# (3.11 or later) with its venv module. `ray up` and `ray down` end any other Ray that the user runs on them.
cluster_name: saddlenet

provider:
  type: local
  head_ip: HEAD_ADDRESS # fill in: as the workers reach it
  worker_ips: [WORKER_ADDRESS] # fill in: one or more

auth:
  ssh_user: USER # fill in
  ssh_private_key: ~/.ssh/saddlenet # fill in: a key for this cluster alone, since it is copied to the head

# The project is not on PyPI, so the hosts get the one wheel in dist/.
file_mounts:
  ~/saddlenet-wheel: dist

setup_commands:
  - test -x ~/saddlenet-env/bin/python || python3 -m venv ~/saddlenet-env
  # At the top, because many a .bashrc returns early. `ray submit` and `ray down` need python and ray on the path.
  - touch ~/.bashrc; grep -q saddlenet-env ~/.bashrc || { echo 'export PATH=~/saddlenet-env/bin:$PATH' | cat - ~/.bashrc > ~/.bashrc.saddlenet && cat ~/.bashrc.saddlenet > ~/.bashrc && rm ~/.bashrc.saddlenet; }
  # The second install replaces a build that has the same version number.
  - wheel=$(ls -t ~/saddlenet-wheel/saddlenet-*.whl | head -n 1) && ~/saddlenet-env/bin/python -m pip install --quiet "$wheel[ray]" && ~/saddlenet-env/bin/python -m pip install --quiet --force-reinstall --no-deps "$wheel"

# A head posts one report even when told not to, unless it is sent nowhere. Ray's workers run at a low priority
# by default, and in lock-step all wait for the slowest.
head_start_ray_commands:
  - ray stop
  - RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 RAY_worker_niceness=0 ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml --node-ip-address=$(python -c "import os, yaml; print(yaml.safe_load(open(os.path.expanduser('~/ray_bootstrap_config.yaml')))['provider']['head_ip'])")

# A worker takes the address from which it reaches the head.
worker_start_ray_commands:
  - ray stop
  - RAY_worker_niceness=0 ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
