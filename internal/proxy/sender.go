package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// patience is how long an answer is waited for.
const patience = 10 * time.Second

// Why a flow is not reserved, if the network has not given an rsvp.ErrorSpec.
var (
	errUnanswered = errors.New("no answer; list its receiver under receiver_proxy on the last gateway or router")
	errReleased   = errors.New("its reservation has been released")
	errOverBudget = errors.New("its sender has its share of the flows; raise budget.flows or max_flows")
)

// Counters tell what a rule has done. A flow that asks again counts again.
type Counters struct {
	Admitted uint64 `json:"admitted"`
	// Unanswered requests are among those Refused.
	Refused    uint64 `json:"refused"`
	Unanswered uint64 `json:"unanswered"`
	// Terminated flows have lost their reservation before they fell silent.
	Terminated uint64 `json:"terminated"`
	// Ignored packets were of flows beyond their sender's budget.
	Ignored uint64 `json:"ignored"`
	// Flows is how many it keeps track of now.
	Flows int `json:"flows"`
}

type rule struct {
	Rule
	Counters
	name string
}

type stage uint8

const (
	asking stage = iota
	reserved
	waiting // to ask again
)

// call is a flow that is reserved for.
type call struct {
	flow    rsvp.Flow
	rule    *rule
	in      int
	stage   stage
	blocked bool
	// due is when it next gives up, refreshes or asks again.
	seen, due time.Duration
	timer     timers.Timer[*call]
}

// Counters returns the counts so far, by rule.
func (p *Proxy) Counters() map[string]Counters {
	all := map[string]Counters{}
	for _, r := range p.rules {
		all[r.name] = r.Counters
	}
	return all
}

// Sight takes a data packet that has come in from the hosts.
func (p *Proxy) Sight(now time.Duration, flow rsvp.Flow, in int) {
	if c := p.calls[flow]; c != nil {
		c.seen = now
		return
	}
	i := slices.IndexFunc(p.rules, func(r *rule) bool { return r.matches(flow) })
	if i < 0 || !flow.Dst.Addr().IsGlobalUnicast() || !flow.Src.Addr().IsGlobalUnicast() || flow.Src.Port() == 0 || flow.Dst.Port() == 0 || p.isAnnounced(flow) {
		return
	}
	if route, routed := p.RouteFlow(flow, in); !routed || route.Local || route.Via.IsLoopback() {
		return
	}
	c, sender := &call{flow: flow, rule: p.rules[i], in: in, seen: now}, flow.Src.Addr()
	if free := p.site.MaxFlows - len(p.calls); free <= 0 || !p.site.Budget.Affords(p.bySender[sender]+1, free) {
		c.rule.Ignored++
		p.tell(c, errOverBudget)
		return
	}
	p.calls[flow], c.timer.Value = c, c
	p.bySender[sender]++
	c.rule.Flows++
	p.enter(now, c, asking)
	p.catchUp(now)
}

// isAnnounced reports whether the sender, or a proxy before this one, has a Path for the flow.
func (p *Proxy) isAnnounced(flow rsvp.Flow) bool { return p.TspecOf(flow) != rsvp.TokenBucket{} }

// enter begins a stage, or a period of one.
func (p *Proxy) enter(now time.Duration, c *call, next stage) {
	spread := func(mean time.Duration) time.Duration {
		return mean/2 + time.Duration(p.site.Rand.Int64N(int64(mean)+1))
	}
	c.stage = next
	switch next {
	case asking:
		c.due = now + min(patience, engine.Lifetime(p.site.Refresh)/2)
		p.announce(c, rsvp.Path)
	case reserved:
		c.due = now + spread(p.site.Refresh)
	case waiting:
		c.due = now + spread(c.rule.Retry)
	}
	p.timers.Set(&c.timer, min(c.due, c.seen+c.rule.Idle))
}

func (p *Proxy) announce(c *call, kind rsvp.Type) {
	sender := c.flow.Src.Addr()
	back, _ := p.Route(sender)
	tspec := rsvp.NewTokenBucket(c.rule.Reserve, c.rule.Burst, stream.MinPacket, cmp.Or(back.MTU, stream.MaxPacket))
	p.say(kind, sender, c.flow.Dst.Addr(), c.in, c.flow.Session(), rsvp.Hop{Addr: sender}, rsvp.TimeValues{Refresh: p.site.Refresh},
		rsvp.SenderTemplate{Src: c.flow.Src}, rsvp.SenderTspec{TokenBucket: tspec}, rsvp.NewAdspec())
}

// review is for a call whose timer has expired.
func (p *Proxy) review(now time.Duration, c *call) {
	switch {
	case now >= c.seen+c.rule.Idle:
		if c.stage != waiting {
			p.announce(c, rsvp.PathTear)
		}
		p.forget(c)
	case now < c.due:
		p.timers.Set(&c.timer, min(c.due, c.seen+c.rule.Idle))
	case c.stage == asking:
		c.rule.Unanswered++
		p.fail(now, c, errUnanswered)
	case c.stage == reserved:
		p.announce(c, rsvp.Path)
		p.enter(now, c, reserved)
	case p.isAnnounced(c.flow):
		p.forget(c)
	default:
		p.enter(now, c, asking)
	}
}

func (p *Proxy) forget(c *call) {
	sender := c.flow.Src.Addr()
	p.block(c, false)
	p.timers.Stop(&c.timer)
	delete(p.calls, c.flow)
	c.rule.Flows--
	p.bySender[sender]--
	if p.bySender[sender] == 0 {
		delete(p.bySender, sender)
	}
}

// fail withdraws the flow, so that no refresh is admitted unnoticed.
func (p *Proxy) fail(now time.Duration, c *call, why error) {
	if c.stage == reserved {
		c.rule.Terminated++
	} else {
		c.rule.Counters.Refused++
	}
	p.tell(c, why)
	p.announce(c, rsvp.PathTear)
	p.block(c, c.rule.Rule.Refused == Drop && !errors.Is(why, errUnanswered))
	p.enter(now, c, waiting)
}

// block acts after the messages so far, since a gateway ends its own blocking with a flow's Path.
func (p *Proxy) block(c *call, blocked bool) {
	if c.blocked == blocked {
		return
	}
	c.blocked = blocked
	p.later = append(p.later, func(time.Duration) {
		if err := p.site.Block(c.flow, blocked); err != nil {
			p.tell(c, fmt.Errorf("its packets cannot be dropped: %w", err))
		}
	})
}

func (p *Proxy) tell(c *call, why error) {
	if p.site.Tell != nil {
		p.site.Tell(c.rule.name, c.flow, why)
	}
}

// hearAsSender reports whether a message is only for senders that are reserved for.
func (p *Proxy) hearAsSender(now time.Duration, packet *engine.Packet) bool {
	m := packet.Message
	c := p.calls[flowOf(m)]
	if c == nil || packet.Dst != c.flow.Src.Addr() {
		return false
	}
	spec, _ := rsvp.Find[rsvp.ErrorSpec](m)
	spec.Room, _ = rsvp.Find[rsvp.Room](m)
	switch {
	case m.Type != rsvp.Resv && m.Type != rsvp.ResvTear && m.Type != rsvp.PathErr:
		return false
	case c.stage == waiting:
	case m.Type == rsvp.Resv:
		p.admit(now, c, packet)
	case m.Type == rsvp.ResvTear:
		p.fail(now, c, errReleased)
	case !spec.Fault.Informational():
		p.fail(now, c, spec)
	}
	return true
}

func (p *Proxy) admit(now time.Duration, c *call, resv *engine.Packet) {
	if c.stage == asking {
		c.rule.Admitted++
		p.block(c, false)
		p.enter(now, c, reserved)
	}
	// A receiver that speaks RSVP waits for its confirmation.
	if confirm, asked := rsvp.Find[rsvp.ResvConfirm](resv.Message); asked {
		sender := c.flow.Src.Addr()
		style, _ := rsvp.Find[rsvp.Style](resv.Message)
		flowspec, _ := rsvp.Find[rsvp.Flowspec](resv.Message)
		p.say(rsvp.ResvConf, sender, confirm.Receiver, c.in, c.flow.Session(), rsvp.ErrorSpec{Node: sender}, confirm, style, flowspec, rsvp.FilterSpec{Src: c.flow.Src})
	}
}

// giveWay leaves a flow to its sender, once that announces it itself.
func (p *Proxy) giveWay(packet *engine.Packet) {
	if packet.Message.Type != rsvp.Path || len(p.calls) == 0 {
		return
	}
	if c := p.calls[flowOf(packet.Message)]; c != nil && packet.Src == c.flow.Src.Addr() && packet.Interface == c.in {
		p.forget(c)
	}
}
