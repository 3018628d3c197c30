"""A laptop, a head and a worker, made ready for the real `ray up`: sshd, a checkout, and packages without a network."""

import shutil
import sys
import sysconfig
from pathlib import Path

from hosts import HOME, SYSTEM_PATH
from support import ROOT, wait_for

ENVIRONMENT = f"{HOME}/saddlenet-env"
SETTINGS = {
    "PIP_NO_INDEX": "1",
    "PIP_CONFIG_FILE": "/dev/null",
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
}
# Ray finds its own address by the route to a public resolver, and has no setting for another. This gives it the head.
TOWARDS_THE_HEAD = """
import importlib.machinery, sys

class Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        if name != "ray._private.services":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        load = spec.loader.exec_module

        def exec_module(module):
            load(module)
            module.get_node_ip_address.__defaults__ = ("%s:6379",)

        spec.loader.exec_module = exec_module
        return spec

sys.meta_path.insert(0, Finder)
"""
RAY = f"#!{ENVIRONMENT}/bin/python\nimport sys\nfrom ray.scripts.scripts import main\nsys.exit(main())\n"


def site_packages(host):
    return next((host.home / "saddlenet-env").glob("lib/*/site-packages"))


def _install_dependencies(host, head):
    """All that this Python has, except saddlenet, which must come from the wheel."""
    host.run(f"{sys.executable} -m venv --without-pip {ENVIRONMENT}")
    packages, borrowed = site_packages(host), host.home / "dependencies"
    borrowed.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "saddlenet" not in entry.name:
            (borrowed / entry.name).symlink_to(entry)
    (packages / "towards_the_head.py").write_text(TOWARDS_THE_HEAD % head.address)
    (packages / "borrowed.pth").write_text(f"{HOME}/dependencies\nimport towards_the_head\n")
    script = host.home / "saddlenet-env" / "bin" / "ray"
    script.write_text(RAY)
    script.chmod(0o755)
    (host.home / ".bashrc").write_text("".join(f"export {name}={value}\n" for name, value in SETTINGS.items()))


def _serve_ssh(host, public_key):
    (host.home / ".ssh").mkdir()
    shutil.copy(public_key, host.home / ".ssh" / "authorized_keys")
    host.run("ssh-keygen -q -t ed25519 -N '' -f .ssh/host; mkdir /run/sshd")
    settings = f"-o HostKey={HOME}/.ssh/host -o StrictModes=no -o UsePAM=no -o PasswordAuthentication=no"
    host.run(f"$(command -v sshd) -f /dev/null -E {HOME}/sshd.log {settings}")
    wait_for(lambda: "listening" in (host.home / "sshd.log").read_text())


def prepare(network):
    """As the user would find things, with the cluster file filled in and the checkout in the laptop's home."""
    laptop, head, worker = (network[name] for name in ("laptop", "head", "worker"))
    for host in (laptop, head, worker):
        _install_dependencies(host, head)
    laptop.environment |= SETTINGS | {"PATH": f"{ENVIRONMENT}/bin:{SYSTEM_PATH}"}
    laptop.run("mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/saddlenet")
    for host in (head, worker):
        _serve_ssh(host, laptop.home / ".ssh" / "saddlenet.pub")
    checkout = laptop.home / "checkout"
    built = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")
    shutil.copytree(ROOT, checkout, ignore=built)
    text = (checkout / "deploy" / "cluster.yaml").read_text()
    for blank, value in (("HEAD_ADDRESS", head.address), ("WORKER_ADDRESS", worker.address), ("USER", "root")):
        text = text.replace(blank, value)
    (checkout / "deploy" / "cluster.yaml").write_text(text)
    return checkout
