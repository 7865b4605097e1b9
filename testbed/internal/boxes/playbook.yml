# Deploys a scenario's nodes. Each is the inventory's host of the same name.
#
#   ansible-playbook -i INVENTORY playbook.yml                      copy the program and the files
#   ansible-playbook -i INVENTORY playbook.yml --tags deploy,start  also start the daemons
#   ansible-playbook -i INVENTORY playbook.yml --tags clean         stop them, and remove it all
#
# The boxes keep their own addresses and routes. For a box of another kind of
# system, set loadgate_program to the binary that was built for it.
- name: loadgate
  hosts: all
  gather_facts: false
  vars_files: [nodes.json]
  vars:
    folder: "{{ loadgate_dir | default('/opt/loadgate-lab') }}/{{ inventory_hostname }}"
    daemon: "{{ loadgate_roles[inventory_hostname] }}"
  tasks:
    - name: Leave out the hosts that are no node
      ansible.builtin.meta: end_host
      when: inventory_hostname not in loadgate_roles
      tags: [always]

    - name: Copy the program
      ansible.builtin.copy:
        src: "{{ loadgate_program | default(exported_program) }}"
        dest: "{{ folder }}/"
        mode: "0755"
      register: copied
      tags: [deploy]

    - name: Give it its name
      ansible.builtin.file: { src: "{{ copied.dest }}", dest: "{{ folder }}/loadgate", state: link }
      when: copied.dest | basename != "loadgate"
      tags: [deploy]

    - name: Copy the node's file
      ansible.builtin.copy:
        src: "nodes/{{ inventory_hostname }}.toml"
        dest: "{{ folder }}/daemon.toml"
        mode: "0644"
      when: daemon != ""
      tags: [deploy]

    - name: Start the daemon
      ansible.builtin.shell:
        cmd: |
          nohup ./loadgate {{ daemon | quote }} -c daemon.toml >daemon.log 2>&1 &
          echo $! >daemon.pid
          sleep 2
          kill -0 $! || { rm daemon.pid; cat daemon.log >&2; exit 1; }
        chdir: "{{ folder }}"
        creates: daemon.pid
      when: daemon != ""
      tags: [never, start]

    - name: Stop the daemon, and remove the folder
      ansible.builtin.shell: |
        cd {{ folder | quote }} 2>/dev/null || exit 0
        if [ -f daemon.pid ] && ps -p "$(cat daemon.pid)" -o args= | grep -q 'loadgate.*daemon.toml'; then
          kill "$(cat daemon.pid)"
        fi
        rm -rf {{ folder | quote }}
      tags: [never, clean]
