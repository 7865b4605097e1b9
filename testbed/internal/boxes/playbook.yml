# Deploys a scenario's nodes. Each is the inventory's host of the same name.
#
#   ansible-playbook -i INVENTORY playbook.yml                      copy the program and the files
#   ansible-playbook -i INVENTORY playbook.yml --tags deploy,start  also start the daemons, or restart them
#   ansible-playbook -i INVENTORY playbook.yml --tags clean         stop them, and remove what was deployed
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
    program: "{{ loadgate_program | default(exported_program) }}"
    functions: |
      running() { [ -f daemon.pid ] && ps -p "$(cat daemon.pid)" -o args= | grep -q 'loadgate.*daemon.toml'; }
      stop() {
        running && kill "$(cat daemon.pid)"
        for try in 1 2 3 4 5 6 7 8 9 10; do running || return 0; sleep 1; done
        echo "the daemon does not stop" >&2
        exit 1
      }
  tasks:
    - name: Leave out the hosts that are no node
      ansible.builtin.meta: end_host
      when: inventory_hostname not in loadgate_roles
      tags: [always]

    - name: Copy the program
      ansible.builtin.copy:
        src: "{{ program }}"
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

    # daemon.sum is of the program and the file that the daemon was started with.
    - name: Start the daemon, unless it runs as deployed
      ansible.builtin.shell:
        cmd: |
          {{ functions }}
          running && cksum loadgate daemon.toml | cmp -s - daemon.sum && exit 0
          ./loadgate check daemon.toml >/dev/null || exit 1
          stop
          cksum loadgate daemon.toml >daemon.sum
          nohup ./loadgate {{ daemon | quote }} -c daemon.toml >daemon.log 2>&1 &
          echo $! >daemon.pid
          sleep 2
          running || { rm daemon.pid; cat daemon.log >&2; exit 1; }
          echo started
        chdir: "{{ folder }}"
      register: start
      changed_when: start.stdout == "started"
      when: daemon != ""
      tags: [never, start]

    - name: Stop the daemon, and remove what was deployed
      ansible.builtin.shell: |
        {{ functions }}
        cd {{ folder | quote }} 2>/dev/null || exit 0
        stop
        rm -f -- loadgate {{ program | basename | quote }} daemon.toml daemon.pid daemon.sum daemon.log
        rm -rf loadgate-run
        cd / && rmdir {{ folder | quote }} 2>/dev/null || true
      tags: [never, clean]
