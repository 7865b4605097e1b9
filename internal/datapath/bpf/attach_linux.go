package bpf

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// ownPrefix begins the name of every program that is attached.
const ownPrefix = "loadgate_"

// attachment is a program on one of an interface's two hooks. It stays when the
// daemon dies, and runs before any classic tc filter.
type attachment struct {
	iface   net.Interface
	hook    ebpf.AttachType
	program *ebpf.Program
}

// attach puts the program first on its hook.
func (a attachment) attach() error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: a.iface.Index, Attach: a.hook, Program: a.program, Anchor: link.Head()})
	if err != nil {
		return fmt.Errorf("%w: cannot attach to %s (that needs Linux 6.6): %w", ErrUnavailable, a.iface.Name, err)
	}
	return nil
}

// replace swaps the program for another, with no packet seeing both or neither.
func (a *attachment) replace(next *ebpf.Program) error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: a.iface.Index, Attach: a.hook, Program: next, Anchor: link.ReplaceProgram(a.program)})
	if err == nil {
		a.program = next
	}
	return err
}

// succeed takes the place of a dead daemon's like program, if there is one, and returns the others.
func (a attachment) succeed(stale []attachment) ([]attachment, error) {
	i := slices.IndexFunc(stale, func(old attachment) bool {
		return old.iface.Index == a.iface.Index && old.hook == a.hook && nameOf(old.program) == nameOf(a.program)
	})
	if i < 0 {
		return stale, a.attach()
	}
	old := stale[i]
	defer old.program.Close()
	return slices.Delete(stale, i, i+1), old.replace(a.program)
}

func nameOf(program *ebpf.Program) string {
	info, err := program.Info()
	if err != nil {
		return ""
	}
	return info.Name
}

func (a attachment) detach() error {
	return link.RawDetachProgram(link.RawDetachProgramOptions{Target: a.iface.Index, Attach: a.hook, Program: a.program})
}

func (a attachment) onHook() []link.AttachedProgram {
	list, err := link.QueryPrograms(link.QueryOptions{Target: a.iface.Index, Attach: a.hook})
	if err != nil {
		return nil
	}
	return list.Programs
}

func (a attachment) isGone() bool {
	info, err := a.program.Info()
	if err != nil {
		return false
	}
	id, _ := info.ID()
	return !slices.ContainsFunc(a.onHook(), func(p link.AttachedProgram) bool { return p.ID == id })
}

var hooks = []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress}

// CheckVisible fails if one of the interfaces has a program that may be a killed daemon's, and
// that this process may not open. It would go on beside the new ones, and undo their work.
func CheckVisible(interfaces []net.Interface) error {
	for _, iface := range interfaces {
		for _, hook := range hooks {
			for _, entry := range (attachment{iface: iface, hook: hook}).onHook() {
				program, err := ebpf.NewProgramFromID(entry.ID)
				_ = program.Close()
				if _, held := entry.LinkID(); !held && errors.Is(err, os.ErrPermission) {
					return fmt.Errorf("%s has an eBPF program that a killed daemon may have left, and only CAP_SYS_ADMIN can take its place; "+
						"add that capability, or run \"loadgate clean\" as root", iface.Name)
				}
			}
		}
	}
	return nil
}

// attached finds loadgate's programs on all interfaces. Without the privilege to
// look, or on an old kernel, it finds none. The caller closes them.
func attached() (found []attachment) {
	interfaces, _ := net.Interfaces()
	for _, iface := range interfaces {
		for _, hook := range hooks {
			for _, entry := range (attachment{iface: iface, hook: hook}).onHook() {
				if program := openOwn(entry.ID); program != nil {
					found = append(found, attachment{iface, hook, program})
				}
			}
		}
	}
	return found
}

func openOwn(id ebpf.ProgramID) *ebpf.Program {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil
	}
	if !strings.HasPrefix(nameOf(program), ownPrefix) {
		_ = program.Close()
		return nil
	}
	return program
}

// Leftovers names loadgate's programs in this network namespace.
func Leftovers() (names []string) {
	for _, a := range attached() {
		names = append(names, a.String())
		_ = a.program.Close()
	}
	return names
}

func (a attachment) String() string {
	return "the program " + nameOf(a.program) + " on " + a.iface.Name
}

// Sweep removes the programs that a killed daemon has left in this network
// namespace. No other daemon may be running in it.
func Sweep() error { return discard(attached()) }

func discard(stale []attachment) (err error) {
	for _, a := range stale {
		err = errors.Join(err, a.detach(), a.program.Close())
	}
	return err
}
