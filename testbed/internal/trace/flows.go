package trace

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/units"
)

// end is a host, by its address or its name, and a port. Either may be unknown.
type end struct{ host, port string }

// flow is the packets of one direction.
type flow struct{ src, dst end }

func (e end) String() string {
	if e.port == "" {
		return e.host
	}
	return net.JoinHostPort(e.host, e.port)
}

func (f flow) String() string { return f.src.String() + " > " + f.dst.String() }

func parseEnd(text string) end {
	text = strings.TrimSpace(text)
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host = strings.Trim(text, "[]")
	}
	return end{strings.Trim(host, "*"), strings.Trim(port, "*")}
}

// covers takes what the pattern leaves out for anything.
func (e end) covers(other end) bool {
	return strings.EqualFold(cmp.Or(e.host, other.host), other.host) && cmp.Or(e.port, other.port) == other.port
}

// recording is what a file holds.
type recording struct {
	flows map[flow][]Packet
	count int
	// frames is how many of a video the packets are made of.
	frames  int
	remarks []string
}

func (r *recording) add(f flow, p Packet) {
	if r.flows == nil {
		r.flows = map[flow][]Packet{}
	}
	r.flows[f] = append(r.flows[f], p)
	r.count++
}

func (r *recording) remark(format string, args ...any) {
	r.remarks = append(r.remarks, fmt.Sprintf(format, args...))
}

// largestFirst returns the flows, and among equals the one that began first.
func (r *recording) largestFirst() []flow {
	bytes := map[flow]units.Size{}
	for f, packets := range r.flows {
		for _, p := range packets {
			bytes[f] += p.Size
		}
	}
	return slices.SortedFunc(maps.Keys(r.flows), func(a, b flow) int {
		return cmp.Or(cmp.Compare(bytes[b], bytes[a]), cmp.Compare(r.flows[a][0].At, r.flows[b][0].At), strings.Compare(a.String(), b.String()))
	})
}

// choose returns, in the order of time, the packets that a pattern such as
// "198.18.0.1 > *:5004" or "all" names. With none it takes the largest flow.
func (r *recording) choose(pattern string) (packets []Packet, err error) {
	all := r.largestFirst()
	chosen := all
	switch src, dst, _ := strings.Cut(pattern, ">"); {
	case len(all) == 0 || pattern == "all":
	case pattern == "":
		chosen = all[:1]
		if len(all) > 1 {
			r.remark("holds %d flows, and only the largest is sent: %v, with %d of the %d packets. To choose, set trace_flow to a flow such as %q, or to \"all\"",
				len(all), all[0], len(r.flows[all[0]]), r.count, all[1])
		}
	default:
		chosen = slices.DeleteFunc(slices.Clone(all), func(f flow) bool { return !parseEnd(src).covers(f.src) || !parseEnd(dst).covers(f.dst) })
		if len(chosen) == 0 && all[0] == (flow{}) {
			return nil, fmt.Errorf("has no addresses to find the flow %q by; remove trace_flow", pattern)
		}
		if len(chosen) == 0 {
			return nil, fmt.Errorf("has no flow %q; set trace_flow to one such as %q", pattern, all[:min(len(all), 5)])
		}
	}
	for _, f := range chosen {
		packets = append(packets, r.flows[f]...)
	}
	slices.SortStableFunc(packets, func(a, b Packet) int { return cmp.Compare(a.At, b.At) })
	return packets, nil
}
