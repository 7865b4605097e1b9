package lcg

import (
	"math"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
)

const (
	// Marks lag behind the load, so they are held against the most that was expected lately.
	expectFor = 3 * time.Second
	// hiddenFor is how long marks that no gauge explains go on counting.
	hiddenFor = 10 * time.Second
)

// hiddenLink notices a link that marks but does not fill in gauges, such as an older node's.
type hiddenLink struct {
	// expected is the highest share of marks that readings have given, since expectedFrom and in the period before.
	expected     [2]float64
	expectedFrom time.Duration
	hiddenUntil  time.Duration
}

func (h *hiddenLink) expectMarks(now time.Duration, r gauge.Reading) {
	if now-h.expectedFrom >= expectFor {
		h.expected, h.expectedFrom = [2]float64{0, h.expected[0]}, now
	}
	if r.Links > 0 {
		h.expected[0] = max(h.expected[0], 1-r.Unmarked)
	}
}

// compareMarks takes a report on a way that has been read.
func (h *hiddenLink) compareMarks(now time.Duration, r rsvp.LoadReport) {
	const deviations, margin = 4, 0.05
	share := min(max(h.expected[0], h.expected[1])+margin, 1)
	explained := share * float64(r.Packets)
	if float64(r.Marks) > explained+deviations*math.Sqrt(explained*(1-share)) {
		h.hiddenUntil = now + hiddenFor
	}
}

// hiddenMarks returns the way's report as it would be if only the hidden link had marked.
func (w *way) hiddenMarks() rsvp.LoadReport {
	r := w.report
	unmarked := float64(r.Packets-r.Marks) / max(w.worst().Unmarked, 0.01)
	r.Marks, r.Hops = r.Packets-uint32(min(unmarked, float64(r.Packets))), 1
	return r
}
