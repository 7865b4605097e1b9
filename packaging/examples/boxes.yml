# An Ansible inventory for the scenarios demo and voice:
#   loadgate lab run demo --engine boxes --inventory boxes.yml
# Each host has the name of its node. loadgate_ports gives, for each neighbour,
# the interface whose cable leads there.
all:
  vars:
    ansible_user: lab
    ansible_become: true # sudo, with no password
  hosts:
    alice: { ansible_host: 192.0.2.1, loadgate_ports: { in: eth1 } }
    in: { ansible_host: 192.0.2.2, loadgate_ports: { alice: eth1, core: eth2 } }
    core: { ansible_host: 192.0.2.3, loadgate_ports: { in: eth1, out: eth2 } }
    out: { ansible_host: 192.0.2.4, loadgate_ports: { core: eth1, bob: eth2 } }
    bob: { ansible_host: 192.0.2.5, loadgate_ports: { out: eth1 } }
