package call

import (
	"fmt"
	"time"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

// meter measures one flow. It finds losses by gaps in the sequence numbers, so
// it cannot know of any before the first packet or after the last.
type meter struct {
	next          uint32
	period, total counts
	first, last   time.Time
	firstSize     units.Size
}

type counts struct {
	expected, received, marked int64
	bytes                      units.Size
	delay, longest             time.Duration
}

func newMeter(first stream.Packet) *meter {
	return &meter{next: first.Seq, first: first.Arrived, firstSize: first.Size}
}

func (m *meter) add(p stream.Packet) {
	// A late packet expects nothing new, and so makes up for its own gap.
	ahead := max(int64(int32(p.Seq-m.next))+1, 0)
	m.next += uint32(ahead)
	m.last = p.Arrived
	delay := p.Arrived.Sub(p.Sent)
	for _, c := range []*counts{&m.period, &m.total} {
		if c.received == 0 || delay > c.longest {
			c.longest = delay
		}
		c.expected += ahead
		c.received++
		c.bytes += p.Size
		c.delay += delay
		if p.ECN.Capable() {
			c.marked++
		}
	}
}

// endPeriod describes the time since its last call, or returns "" if it was silent.
func (m *meter) endPeriod(length time.Duration) string {
	c := m.period
	m.period = (counts{})
	if c.received == 0 {
		return ""
	}
	return c.describe(units.RateOf(c.bytes, length))
}

func (m *meter) summary() string {
	return fmt.Sprintf("%s  %d packets", m.total.describe(units.RateOf(m.total.bytes-m.firstSize, m.last.Sub(m.first))), m.total.received)
}

func (c counts) describe(rate units.Rate) string {
	loss := float64(max(c.expected-c.received, 0)) / float64(max(c.expected, 1))
	mean := 1e3 * c.delay.Seconds() / float64(c.received)
	text := fmt.Sprintf("%11s  loss %s  delay %s (max %s)", rate.Rounded(), table.Percent(loss), table.Milliseconds(mean), table.Milliseconds(1e3*c.longest.Seconds()))
	if mean < 0 {
		text += "  the clocks disagree"
	}
	if c.marked > 0 {
		text += fmt.Sprintf("  %d with ECN bits", c.marked)
	}
	return text
}
