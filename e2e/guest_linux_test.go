package e2e

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

var guestTests = flag.String("guest", "", "the `pattern` of the tests to run on Debian's kernels, in place of the usual ones")

// guestVariable holds the kernel's release in a guest.
const guestVariable = "LOADGATE_GUEST"

func inGuest() bool { return os.Getenv(guestVariable) != "" }

// needGuest is for a test that needs what only a full kernel is sure to have.
func needGuest(t *testing.T) {
	t.Helper()
	if !strings.HasPrefix(t.Name(), "TestGuest") {
		t.Fatal(`the name of such a test must begin with "TestGuest"`)
	}
	if !inGuest() {
		t.Skip("TestLongOnDebiansKernels runs this test")
	}
}

// kernelsPaths returns the data paths to test. Only a guest is excused for being too old for bpf.
func kernelsPaths() []string { return pathsOn(os.Getenv(guestVariable)) }

func pathsOn(release string) []string {
	var major, minor int
	if n, _ := fmt.Sscanf(release, "%d.%d", &major, &minor); n == 2 && 100*major+minor < 606 {
		return []string{"nfqueue"}
	}
	return []string{"bpf", "nfqueue"}
}

// guestInit is the guest's first process. It shares this machine's files, read-only,
// so that it has the same tools. The kernel loads its modules from there too.
const guestInit = `#!/busybox sh
/busybox --install -s /bin
mount -t proc none /proc
for module in /modules/*; do insmod "$module"; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
for kind in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do mount -t "${kind%:*}" none "/host/${kind#*:}"; done
. /settings
printf '#!/bin/sh\nexec /busybox chroot /host /sbin/modprobe -d "%s" "$@"\n' "$kernel" >/bin/load-module
chmod +x /bin/load-module
echo /bin/load-module >/proc/sys/kernel/modprobe
TMPDIR=/run PATH=/usr/sbin:/usr/bin:/sbin:/bin /busybox chroot /host /bin/sh -c 'cd "$0" && exec "$@"' "$folder" "$@"
echo "guest: exit status $?"
poweroff -f
`

func shellQuote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

// newInitramfs returns a file with guestInit, and what that needs to reach this machine's files.
func newInitramfs(t *testing.T, kernel string, args ...string) string {
	release, root := filepath.Base(kernel), t.TempDir()
	for _, dir := range []string{"bin", "proc", "host", "modules"} {
		must(t, os.Mkdir(filepath.Join(root, dir), 0o755))
	}
	folder, err := os.Getwd()
	settings := fmt.Sprintf("kernel=%s folder=%s\nexport CI=true %s=%s\nset -- %s\n", shellQuote(kernel), shellQuote(folder), guestVariable, shellQuote(release), shellQuote(args...))
	must(t, err, os.WriteFile(filepath.Join(root, "init"), []byte(guestInit), 0o755), os.WriteFile(filepath.Join(root, "settings"), []byte(settings), 0o644))
	testenv.Output(t, "cp", testenv.Tool(t, "busybox"), root)

	var modules []string
	for line := range strings.Lines(testenv.Output(t, "modprobe", "-d", kernel, "-S", release, "--show-depends", "-a", "virtio_pci", "9pnet_virtio", "9p")) {
		if words := strings.Fields(line); words[0] == "insmod" && !slices.Contains(modules, words[1]) {
			modules = append(modules, words[1])
			unpacked := testenv.Output(t, "xz", "--decompress", "--force", "--stdout", words[1]) // also if it is not packed
			must(t, os.WriteFile(filepath.Join(root, "modules", fmt.Sprintf("%02d.ko", len(modules))), []byte(unpacked), 0o644))
		}
	}
	archive := filepath.Join(t.TempDir(), "initramfs")
	testenv.Output(t, "sh", "-c", `cd "$0" && find . | busybox cpio -o -H newc >"$1"`, root, archive)
	return archive
}

// guest is a kernel, with the patterns of the tests to run and to skip there.
type guest struct{ kernel, run, skip string }

// clock gives the tests that measure queues a time that counts instructions, and so knows no stalls.
func (g guest) clock() []string {
	if strings.Contains(g.run, "Timed") {
		return []string{"-icount", "shift=0,sleep=off"}
	}
	return nil
}

// guestsFor leaves the kinds of interface, which take long, to a kernel that has both data paths, with a guest for each.
func guestsFor(kernels []string) (guests []guest) {
	for _, kernel := range kernels {
		if *guestTests != "" {
			guests = append(guests, guest{kernel, *guestTests, ""})
			continue
		}
		guests = append(guests, guest{kernel, "^TestGuest|^TestOnlyReservedPackets", "Kinds|Timed"})
		if slices.Contains(pathsOn(filepath.Base(kernel)), "bpf") {
			guests = append(guests, guest{kernel, "^TestGuestKinds//bpf", ""}, guest{kernel, "^TestGuestKinds//nfqueue", ""}, guest{kernel, "^TestGuestTimedRED", ""})
		}
	}
	return guests
}

// TestLongOnDebiansKernels boots each kernel that kernels.sh has unpacked, and runs the chosen tests there.
func TestLongOnDebiansKernels(t *testing.T) {
	testenv.Long(t)
	if runtime.GOARCH != "amd64" {
		t.Skip("the guests are amd64")
	}
	qemu := testenv.Tool(t, "qemu-system-x86_64")
	cache, _ := os.UserCacheDir()
	kernels, _ := filepath.Glob(filepath.Join(cmp.Or(os.Getenv("LOADGATE_KERNELS"), filepath.Join(cache, "loadgate/kernels")), "[0-9]*"))
	if len(kernels) == 0 {
		testenv.Require(t, "the kernels that e2e/kernels.sh unpacks", os.ErrNotExist)
	}
	cpus := make(chan struct{}, runtime.NumCPU())
	for _, g := range guestsFor(kernels) {
		kernel := g.kernel
		t.Run(filepath.Base(kernel), func(t *testing.T) {
			t.Parallel()
			cpus <- struct{}{}
			defer func() { <-cpus }()
			initramfs := newInitramfs(t, kernel, filepath.Join(bin, "test"), "-test.v", "-test.parallel=1", "-test.run", g.run, "-test.skip", g.skip)
			ctx, cancel := context.WithTimeout(t.Context(), 9*time.Minute)
			defer cancel()
			console := string(output(t, exec.CommandContext(ctx, qemu, append(g.clock(), "-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-nic", "none", "-m", "2G",
				"-kernel", filepath.Join(kernel, "boot", "vmlinuz-"+filepath.Base(kernel)), "-initrd", initramfs, "-append", "console=ttyS0 quiet panic=-1 mitigations=off",
				"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap")...)))
			t.Log(strings.ReplaceAll(console, "\r", ""))
			if !strings.Contains(console, "guest: exit status 0") || !strings.Contains(console, "--- PASS") {
				t.Error("the tests have failed in the guest, or none has run")
			}
		})
	}
}
