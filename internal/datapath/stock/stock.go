// Package stock puts one of Linux's own qdiscs under a link's rate limit, and reads what it has done.
package stock

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
)

// Name is the scheme's in a file.
const Name = "linux"

// Scheme stands where a link's marker does, and passes every packet on to the qdisc.
type Scheme struct {
	// Qdisc is its kind and its options, as they follow "tc qdisc add dev eth0 root".
	Qdisc string `toml:"qdisc"`
}

// Words returns the arguments for tc if a link's marker is a Scheme, and otherwise nil.
func Words(marker aqm.Marker) []string {
	marker, _ = fifo.PacketLimit(marker)
	if s, ok := marker.(*Scheme); ok {
		return strings.Fields(s.Qdisc)
	}
	return nil
}

var (
	kind = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)
	// Before the kind, tc takes these for its own, and could be led to another place by them.
	ownWords = []string{"tc", "qdisc", "dev", "root", "parent", "handle", "ingress", "clsact", "ingress_block", "egress_block"}
	// It knows these by their first letters too.
	ownPrefixes = []string{"estimator", "stab", "help"}
)

// Init implements aqm.Marker. Only the kernel can judge the options.
func (s *Scheme) Init(aqm.Link) error {
	const example = `as in qdisc = "fq_codel target 5ms ecn"`
	words := strings.Fields(s.Qdisc)
	if len(words) == 0 {
		return setting.Errorf("qdisc", "is missing; name one, %s", example)
	}
	isOwn := slices.Contains(ownWords, words[0]) || slices.ContainsFunc(ownPrefixes, func(own string) bool { return strings.HasPrefix(own, words[0]) })
	return cmp.Or(
		setting.Require(kind.MatchString(words[0]) && !isOwn, "qdisc", "begins with %q; begin with the qdisc's kind, %s", words[0], example),
		setting.Require(!strings.ContainsRune(s.Qdisc, 0), "qdisc", "holds a NUL character; remove it"),
	)
}

// Arrive implements aqm.Marker.
func (*Scheme) Arrive(time.Duration, aqm.Packet, aqm.Queue, *rand.Rand) aqm.Verdict {
	return aqm.Verdict{}
}

// Place is where the qdisc stands on an interface, in tc's notation.
type Place struct{ Device, Parent, Handle string }

// Install puts the qdisc there, or changes the one that is.
func (p Place) Install(words []string) error {
	_, err := tc(slices.Concat([]string{"qdisc", "replace", "dev", p.Device, "parent", p.Parent, "handle", p.Handle}, words)...)
	switch key := "link." + p.Device + ".aqm.qdisc"; {
	case err == nil:
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return setting.Errorf(key, "needs the program tc; install iproute2")
	case strings.Contains(err.Error(), "kind is unknown") || strings.Contains(err.Error(), "qdisc not found"):
		return setting.Errorf(key, "this kernel has no qdisc %[1]q; load it with \"modprobe sch_%[1]s\", or use one of loadgate's own schemes", words[0])
	default:
		return setting.Errorf(key, "tc refuses %q: %v; see \"man tc-%s\"", strings.Join(words, " "), err, words[0])
	}
}

// Marks returns how many packets the qdisc has set CE in. Each kind has its own record of that, which only tc can read for all.
func (p Place) Marks() (uint64, error) {
	text, err := tc("-s", "qdisc", "show", "dev", p.Device, "parent", p.Parent)
	if err != nil {
		return 0, fmt.Errorf("read the qdisc of %s: %w", p.Device, err)
	}
	return marksIn(text, p.Handle), nil
}

// The counts of red and its kin, of codel and pie and theirs, of sfq, and of each of cake's tins.
var markCount = regexp.MustCompile(`\b(?:marked|ecn_mark|ce_mark|(?:prob|forced)_mark(?:_head)?|marks)((?: +\d+)+)`)

func marksIn(text, handle string) (sum uint64) {
	for qdisc := range strings.SplitSeq("\n"+text, "\nqdisc ") {
		heading, counts, _ := strings.Cut(qdisc, "\n")
		if !strings.Contains(heading, " "+handle+" ") {
			continue
		}
		for _, match := range markCount.FindAllStringSubmatch(counts, -1) {
			for field := range strings.FieldsSeq(match[1]) {
				n, _ := strconv.ParseUint(field, 10, 64)
				sum += n
			}
		}
	}
	return sum
}

func tc(args ...string) (string, error) {
	// A user's PATH often lacks sbin.
	path, err := exec.LookPath("tc")
	for _, dir := range []string{"/usr/sbin", "/sbin"} {
		if err != nil {
			path, err = exec.LookPath(dir + "/tc")
		}
	}
	if err != nil {
		return "", exec.ErrNotFound
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if cause, _, _ := strings.Cut(complaint.String(), "Usage:"); err != nil && cause != "" {
		err = errors.New(strings.TrimRight(strings.Join(strings.Fields(cause), " "), "."))
	}
	return string(out), err
}
