package netns

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// hostJob is the first message to a host. A hostReport answers it and each
// hostOrder after it.
type hostJob struct {
	Scenario []byte
	Name     string
}

type hostOrder struct {
	// The first order has the Start by the host's own clock, and the same instant by the rig's.
	Start, Epoch time.Time
	Stop         bool
	Final        bool // asks for the tallies
	// Status asks for the gauges, and a box for its daemon's too, at one of the scenario's sampling times.
	Status bool
	At     time.Duration

	// These are for a box. A Ping is answered at once, and with nothing but the time.
	Ping   bool
	Events time.Duration
}

type hostReport struct {
	Gauges  []traffic.Gauge
	Tallies []traffic.Tallies
	Late    histogram.Histogram
	Unsent  uint64

	// These are a box's.
	Clock           time.Time
	Status          *control.Status
	Kernel, Failure string
	Log             []byte
}

// realHost gives a traffic.Host real sockets.
type realHost struct {
	*transport.Conn
	host   *traffic.Host
	driver *transport.Driver
	start  time.Time
	epoch  time.Time // which the packets' stamps count from
	origin time.Duration
	late   histogram.Histogram
	unsent uint64
	// running ends with the traffic, and failure is the first of a TCP connection.
	running  context.Context
	stop     func()
	failure  error
	warmup   time.Duration
	segments *segmentCounter // if it receives TCP
}

func runHost(in *gob.Decoder, out *gob.Encoder) error {
	var job hostJob
	if err := in.Decode(&job); err != nil {
		return err
	}
	s, err := scenario.Parse("scenario", job.Scenario)
	if err != nil {
		return err
	}
	h := &realHost{warmup: s.Warmup}
	h.running, h.stop = context.WithCancel(context.Background())
	h.Conn, err = transport.Open(transport.Options{})
	if err != nil {
		return err
	}
	h.host = traffic.NewHost(s, job.Name, h)
	var receivers []func() error
	for _, class := range s.Classes {
		if class.To == job.Name {
			receive, err := h.listen(class)
			if err != nil {
				return err
			}
			receivers = append(receivers, receive)
		}
	}
	if slices.ContainsFunc(s.Classes, func(class *scenario.Traffic) bool { return class.To == job.Name && class.IsTCP() }) {
		h.segments, err = newSegmentCounter(s.Classes)
		if err != nil {
			return err
		}
		receivers = append(receivers, h.countReceived)
	}

	var first hostOrder
	if err := errors.Join(out.Encode(hostReport{}), in.Decode(&first)); err != nil {
		return err
	}
	h.start, h.epoch, h.origin = first.Start, first.Epoch, clock.At(first.Start)
	h.driver, err = transport.NewDriver(h.Conn, h.host, h.origin)
	if err != nil {
		return err
	}
	// Whichever ends first ends the process.
	group, ctx := errgroup.WithContext(context.Background())
	group.Go(func() error { return h.driver.Run(ctx) })
	for _, receive := range receivers {
		group.Go(receive)
	}
	group.Go(func() error { return h.obey(first, in, out) })
	<-ctx.Done()
	if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (h *realHost) obey(order hostOrder, in *gob.Decoder, out *gob.Encoder) (err error) {
	for err == nil {
		h.driver.Do(func(now time.Duration) {
			var report hostReport
			if order.Status {
				report.Gauges = h.host.Sample(order.At)
			}
			if order.Stop {
				h.host.Stop(now)
				h.stop()
			}
			if order.Final {
				report.Tallies, report.Late, report.Unsent = h.host.Finish(), h.late, h.unsent+h.Counters().Unsent+h.segments.missed()
			}
			err = errors.Join(h.host.Err(), h.failure)
			if err == nil {
				err = out.Encode(report)
			}
		})
		order = (hostOrder{})
		if err == nil {
			err = in.Decode(&order)
		}
	}
	return err
}

// listen opens a class's socket, and returns the loop that serves it.
func (h *realHost) listen(class *scenario.Traffic) (func() error, error) {
	if class.IsTCP() {
		listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(class.Dst()))
		return func() error { return h.accept(class, listener) }, err
	}
	receiver, err := stream.Listen(class.Dst())
	return func() error { return h.receive(class, receiver) }, err
}

func (h *realHost) receive(class *scenario.Traffic, receiver *stream.Receiver) error {
	type sender struct {
		*traffic.Reception
		seq  uint32
		sent time.Time
	}
	senders := map[netip.AddrPort]sender{}
	for {
		d, err := receiver.ReadDatagram()
		if err != nil {
			return err
		}
		h.driver.Do(func(time.Duration) {
			if p, plain := d.Packet(); plain {
				last, known := senders[d.Src]
				if !known || p.Seq <= last.seq && p.Sent.After(last.sent) { // a port's next flow counts from 0 again
					last.Reception = traffic.NewReception(class, d.Src)
				}
				senders[d.Src] = sender{last.Reception, p.Seq, p.Sent}
				h.host.Deliver(last.Reception, p.Sent.Sub(h.epoch), d.Arrived.Sub(h.start), d.Size, d.ECN)
			} else if echo := h.host.DeliverDatagram(class, d.Src, d.Arrived.Sub(h.start), d.Payload, d.Size, d.ECN); echo != nil && receiver.Answer(d, echo) != nil {
				h.unsent++
			}
		})
	}
}

// Open implements traffic.Network.
func (h *realHost) Open(class *scenario.Traffic, flow rsvp.Flow, answer func(time.Duration, []byte)) (traffic.Outlet, error) {
	dscp, codepoint := class.Marking()
	sender, err := stream.Dial(flow.Src, flow.Dst, dscp, codepoint)
	if err == nil && answer != nil {
		go func() { // until the socket is closed
			buffer := make([]byte, probe.HeaderSize)
			for n, err := sender.ReadAnswer(buffer, time.Time{}); err == nil; n, err = sender.ReadAnswer(buffer, time.Time{}) {
				h.driver.Do(func(now time.Duration) { answer(now, buffer[:n]) })
			}
		}()
	}
	return outlet{h, sender, flow}, err
}

type outlet struct {
	host   *realHost
	sender *stream.Sender
	flow   rsvp.Flow
}

// Now is by the wall clock, since the kernel stamps the arrival with it.
func (o outlet) Now() time.Duration { return time.Now().Round(0).Sub(o.host.start) }

func (o outlet) Room(size units.Size) int { return int(size - stream.Headers(o.flow.Src.Addr())) }

func (o outlet) Send(due time.Duration, size units.Size) time.Duration {
	now := o.Now()
	o.count(due, func() error { return o.sender.Send(size, o.host.epoch.Add(now)) })
	return now
}

func (o outlet) SendPayload(due time.Duration, payload []byte, size units.Size) {
	o.count(due, func() error { return o.sender.SendPayload(payload, size) })
}

func (o outlet) count(due time.Duration, send func() error) {
	o.host.late.Add(clock.Now() - o.host.origin - due)
	// Into a black hole, as after a failure, the network has lost it and not the rig.
	if err := send(); err != nil && !errors.Is(err, syscall.EINVAL) {
		o.host.unsent++
	}
}

func (o outlet) Close() { _ = o.sender.Close() }
