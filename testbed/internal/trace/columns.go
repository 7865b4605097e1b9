package trace

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/units"
)

// The headers that are understood, without case, spaces or punctuation. Among sizes, the first that is there counts.
var (
	timeHeaders = map[string]time.Duration{
		"time": time.Second, "times": time.Second, "timesec": time.Second, "timeseconds": time.Second, "timestamp": time.Second, "seconds": time.Second,
		"frametimerelative": time.Second, "frametimeepoch": time.Second, "frametime": time.Second, "frametimeutc": time.Second, "wscoltime": time.Second,
		"timems": time.Millisecond, "timeus": time.Microsecond, "timeµs": time.Microsecond, "timens": time.Nanosecond,
	}
	byteHeaders  = []string{"iplen", "size", "sizeb", "sizebytes", "bytes", "length", "lengthbytes", "lengthbyte", "len", "packetsize", "framelen"}
	bitHeaders   = []string{"bits", "sizebits", "sizebit", "lengthbits", "lengthbit"}
	flowHeaders  = [4][]string{{"source", "src", "ipsrc", "ipv6src"}, {"srcport", "udpsrcport", "tcpsrcport"}, {"destination", "dst", "ipdst", "ipv6dst"}, {"dstport", "udpdstport", "tcpdstport"}}
	clockLayouts = []string{time.RFC3339Nano, "2006-01-02T15:04:05-0700", time.DateTime, time.TimeOnly, "Jan _2, 2006 15:04:05 MST"}
)

// Wireshark's column Info has the ports of UDP and TCP, and the payload of UDP.
var (
	portsInInfo  = regexp.MustCompile(`(\d+)(?:\(\S+\))? +(?:→|>|->|â†’|\\u2192) +(\d+)`)
	lengthInInfo = regexp.MustCompile(`^\d+ \S+ \d+ Len=(\d+)$`)
)

const ethernetHeader units.Size = 14

// columns says where a row's values are.
type columns struct {
	names      []string
	width      int
	time, size int
	unit       time.Duration
	bits       bool
	// exported says that a capture tool wrote the rows, which may then be a little out of order.
	exported bool
	// linkHeader is what the sizes have beyond the IP packet.
	linkHeader   units.Size
	decimalComma bool
}

const rowsNeed = `each row needs a time in seconds and a size in bytes, and a header calls them "time" and "size"`

// readHeader reports whether the row is one.
func (c *columns) readHeader(row []string) (bool, error) {
	names := make([]string, len(row))
	for i, cell := range row {
		names[i] = strings.Join(strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return strings.ContainsRune(" \t\u00a0_.-/()[]", r) }), "")
	}
	timeAt, sizeAt := slices.IndexFunc(names, func(name string) bool { return timeHeaders[name] != 0 }), -1
	for _, name := range slices.Backward(slices.Concat(byteHeaders, bitHeaders)) {
		if i := slices.Index(names, name); i >= 0 {
			sizeAt = i
		}
	}
	switch {
	case timeAt < 0 && sizeAt < 0:
		return false, nil
	case timeAt < 0:
		return false, fmt.Errorf(`none of the columns %q is the time; call it "time" for seconds, or "time_ms", "time_us" or "time_ns"`, row)
	case sizeAt < 0:
		return false, fmt.Errorf(`none of the columns %q is the size; call it "size" for bytes, or "bits"`, row)
	}
	c.names, c.width, c.time, c.size, c.unit = names, len(row), timeAt, sizeAt, timeHeaders[names[timeAt]]
	c.bits = slices.Contains(bitHeaders, names[sizeAt])
	fromWireshark := names[sizeAt] == "length" && (slices.Contains(names, "no") || slices.Contains(names, "protocol"))
	c.exported = fromWireshark || strings.HasPrefix(names[timeAt], "frame")
	if fromWireshark || names[sizeAt] == "framelen" {
		c.linkHeader = ethernetHeader
	}
	return true, nil
}

// cell returns the first value in any column of those names. tshark lists the inner ones of a tunnel too.
func (c *columns) cell(row []string, names ...string) string {
	for i, name := range c.names[:min(len(c.names), len(row))] {
		if first, _, _ := strings.Cut(strings.TrimSpace(row[i]), ","); first != "" && slices.Contains(names, name) {
			return first
		}
	}
	return ""
}

func (c *columns) flow(row []string) flow {
	f := flow{end{c.cell(row, flowHeaders[0]...), c.cell(row, flowHeaders[1]...)}, end{c.cell(row, flowHeaders[2]...), c.cell(row, flowHeaders[3]...)}}
	if ports := portsInInfo.FindStringSubmatch(c.cell(row, "info")); ports != nil {
		f.src.port, f.dst.port = cmp.Or(f.src.port, ports[1]), cmp.Or(f.dst.port, ports[2])
	}
	return f
}

// isNotIP reports whether tshark has left the size empty, as it does for ARP.
func (c *columns) isNotIP(row []string) bool {
	return c.exported && c.names[c.size] == "iplen" && c.cell(row, "iplen") == ""
}

// packet returns a row's, with the size as it is written.
func (c *columns) packet(row []string) (p Packet, err error) {
	if len(row) > c.width || len(row) <= max(c.time, c.size) {
		return p, fmt.Errorf("the row has %d cells and not %d; %s", len(row), c.width, rowsNeed)
	}
	cell := strings.TrimSpace(row[c.time])
	if c.decimalComma && !strings.Contains(cell, ", ") {
		cell = strings.Replace(cell, ",", ".", 1)
	}
	at, ok := parseTime(cell, c.unit)
	if !ok {
		return p, fmt.Errorf("%q is not a time; %s", row[c.time], rowsNeed)
	}
	cell = strings.TrimSuffix(strings.TrimSpace(row[c.size]), ".0")
	if outer, _, _ := strings.Cut(cell, ","); c.exported && c.names[c.size] == "iplen" && len(outer) > 1 { // and not "1,500"
		cell = outer
	}
	size, err := strconv.Atoi(cell)
	if c.bits {
		size = (size + 7) / 8
	}
	if err != nil || size < 1 || size > 1<<18 {
		return p, fmt.Errorf("%q is not a size from 1 to 262144 bytes, written without separators; %s", row[c.size], rowsNeed)
	}
	return Packet{at, units.Size(size)}, nil
}

// learnLinkHeader works it out from a row of UDP, since a capture on "any" has a longer one than Ethernet.
func (c *columns) learnLinkHeader(row []string, size units.Size) {
	const shortestUnpadded = 65
	match := lengthInInfo.FindStringSubmatch(c.cell(row, "info"))
	if c.linkHeader == 0 || match == nil || size < shortestUnpadded {
		return
	}
	payload, _ := strconv.Atoi(match[1])
	header := size - units.Size(payload) - udpHeaders
	if strings.Contains(c.flow(row).src.host, ":") {
		header -= 20 // IPv6
	}
	if header >= 0 && header <= 32 {
		c.linkHeader = header
	}
}

// parseTime reads a number of units, or a clock's time.
func parseTime(text string, unit time.Duration) (at time.Duration, ok bool) {
	// A float64 has too few digits for the seconds since 1970.
	if exact, err := time.ParseDuration(text + "s"); err == nil && unit == time.Second {
		return exact, exact.Abs() < 4e18 && strings.Trim(text, "+-.0123456789") == ""
	}
	if x, err := strconv.ParseFloat(text, 64); err == nil {
		x *= float64(unit)
		return time.Duration(math.Round(x)), math.Abs(x) < 4e18
	}
	for _, layout := range clockLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			if t.Year() == 0 {
				t = t.AddDate(1970, 0, 0)
			}
			at = t.Sub(time.Unix(0, 0))
			return at, at.Abs() < 4e18
		}
	}
	return 0, false
}
