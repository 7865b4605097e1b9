package lcg

import (
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
)

func TestAnAuditRaisesEachDoubtOnceAndEndsNoCall(t *testing.T) {
	for name, c := range map[string]struct {
		perSecond int
		arrive    bool
		want      []rsvp.Fault
	}{
		"as booked":       {50, true, nil},
		"silent":          {0, true, []rsvp.Fault{rsvp.ErrUnseen}},
		"a little faster": {80, true, nil},
		"thrice as fast":  {150, true, []rsvp.Fault{rsvp.ErrExcess}},
		"lost on the way": {50, false, []rsvp.Fault{rsvp.ErrUncounted}},
	} {
		d := newDomain(t, nil)
		call, g := d.call(nil), d.gateways[in]
		var raised []rsvp.Fault
		for range 10 {
			for range c.perSecond {
				p := Packet{Flow: call.flow, Size: 200}
				if d.tables[in].Enter(d.Now, &p) && c.arrive {
					d.tables[out].Leave(d.Now, &p)
				}
				d.Run(time.Second / time.Duration(c.perSecond+1))
			}
			d.Run(time.Second / time.Duration(c.perSecond+1))
			for _, doubt := range g.Audit(d.Now) {
				raised = append(raised, doubt.Cause)
			}
		}
		inDoubt := func() int { n := g.Counters(); return n.Unseen + n.Exceeding + n.Uncounted }
		if !slices.Equal(raised, c.want) || inDoubt() != len(c.want) || len(d.SentBy(in, rsvp.PathErr)) != len(c.want) || call.failure != nil {
			t.Errorf("%s: raised %v; %d in doubt; the call: %v", name, raised, inDoubt(), call.failure)
		}
		d.sender.HangUp(d.Now, rsvptest.Flow(alice, bob, d.port))
		d.Run(time.Second)
		if inDoubt() != 0 {
			t.Errorf("%s: the doubt has outlasted its flow", name)
		}
	}
}
