// Command stepmarker is loadgate with one more AQM scheme, "step". It is a
// module of its own, so it can use only what yours could.
package main

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/cli"
)

// Step marks every packet that will have to wait longer than Above.
type Step struct {
	Above time.Duration `toml:"above"`

	link aqm.Link
}

// Init checks the settings.
func (s *Step) Init(link aqm.Link) error {
	if s.Above >= link.Rate.TimeFor(link.Buffer) {
		return errors.New("no packet waits as long as \"above\"; lower it, or enlarge the buffer")
	}
	s.link = link
	return nil
}

// Arrive judges a packet.
func (s *Step) Arrive(_ time.Duration, _ aqm.Packet, q aqm.Queue, _ *rand.Rand) aqm.Verdict {
	if s.link.Rate.TimeFor(q.Bytes) > s.Above {
		return aqm.Verdict{Action: aqm.Mark, Reason: "step"}
	}
	return aqm.Verdict{}
}

func main() {
	aqm.Register("step", func(aqm.Link) aqm.Marker { return &Step{Above: time.Millisecond} })
	cli.Main()
}
