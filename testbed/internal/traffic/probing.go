package traffic

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// startProbing has the flow ask the path itself.
func (f *flow) startProbing(now time.Duration) (err error) {
	f.outlet, err = f.host.network.Open(f.class, f.id, func(now time.Duration, payload []byte) {
		if f.prober != nil {
			f.prober.Receive(now, payload)
			f.followProber(now)
		}
	})
	if err == nil {
		f.prober = probe.NewProber(now, *f.class.Probe, f.class.Reserve, f.class.Packet, f.rng)
		f.followProber(now)
	}
	return err
}

func (f *flow) probe(now, due time.Duration) {
	if payload, send := f.prober.Advance(now, f.host.probe[:0]); send {
		f.host.tally(f.class, now).ProbeBytes += f.class.Packet
		f.outlet.SendPayload(due, payload, f.class.Packet)
	}
	f.followProber(now)
}

func (f *flow) followProber(now time.Duration) {
	result, done := f.prober.Result()
	if !done {
		f.host.timers.Set(&f.timer, max(f.prober.Deadline(), now))
		return
	}
	f.prober = nil
	if result.Verdict != probe.Admitted {
		if result.Verdict == probe.NoAnswer {
			f.host.tally(f.class, f.asked).Unanswered++
		}
		f.Failed(now, nil)
		return
	}
	if f.class.Probe.Method == probe.FEC {
		f.outlet = f.protect(result.Parity)
	}
	f.Admitted(now)
}

// protected is an outlet that adds parity. A payload is the time of sending, and zeros.
type protected struct {
	Outlet
	flow    *flow
	encoder *probe.Encoder
	payload []byte
}

func (f *flow) protect(parity int) Outlet {
	encoder, err := probe.NewEncoder(parity)
	f.host.fail(f.class, err)
	return &protected{f.outlet, f, encoder, make([]byte, max(f.outlet.Room(f.class.Packet)-probe.Overhead, 8))}
}

func (p *protected) Send(due time.Duration, size units.Size) time.Duration {
	h, sent := p.flow.host, p.Now()
	binary.BigEndian.PutUint64(p.payload, uint64(sent))
	h.fail(p.flow.class, p.encoder.Encode(p.payload, func(datagram []byte, isParity bool) {
		p.SendPayload(due, datagram, size)
		if isParity {
			h.tally(p.flow.class, sent).Parity++
		}
	}))
	return sent
}

// recovery is the receiving end of a protected flow.
type recovery struct {
	probe.Decoder
	reception *Reception
	class     *scenario.Traffic
	first     time.Duration
}

// DeliverDatagram takes a probe, or a packet of a protected flow. It returns the
// answer, if there is one, which is valid until the next call.
func (h *Host) DeliverDatagram(class *scenario.Traffic, src netip.AddrPort, arrived time.Duration, payload []byte, size units.Size, c ecn.Codepoint) (answer []byte) {
	var isProbe bool
	h.echo, isProbe = h.reflector.Reflect(h.echo[:0], src, payload, c)
	if isProbe {
		h.judge(src) // a port's next flow begins so
		return h.echo
	}
	r := h.recoveries[src]
	if r == nil {
		r = &recovery{reception: NewReception(class, src), class: class, first: arrived}
		h.recoveries[src] = r
	}
	r.Decode(payload, func(data []byte, recovered bool) {
		sent := time.Duration(binary.BigEndian.Uint64(data))
		h.Deliver(r.reception, sent, arrived, size, c)
		if recovered {
			h.tally(class, sent).Recovered++
		}
	})
	return nil
}

// judge notes whether a protected flow has met its target, over all its time.
func (h *Host) judge(src netip.AddrPort) {
	r := h.recoveries[src]
	delete(h.recoveries, src)
	if r == nil || r.Expected == 0 {
		return
	}
	t := h.tally(r.class, r.first)
	t.Judged++
	if float64(r.Expected-r.Delivered) > r.class.Probe.LossTarget*float64(r.Expected) {
		t.MissedTarget++
	}
}
