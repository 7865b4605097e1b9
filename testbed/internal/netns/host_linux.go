package netns

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/clock"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/internal/transport"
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
	Start time.Time // in the first order only
	Stop  bool
	Final bool // asks for the tallies
}

type hostReport struct {
	Gauges  []traffic.Gauge
	Tallies []traffic.Tallies
	Late    traffic.Histogram
	Unsent  uint64
}

// realHost gives a traffic.Host real sockets.
type realHost struct {
	*transport.Conn
	host   *traffic.Host
	driver *transport.Driver
	start  time.Time
	origin time.Duration
	late   traffic.Histogram
	unsent uint64
	// running ends with the traffic, and failure is the first of a TCP connection.
	running context.Context
	stop    func()
	failure error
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
	h := &realHost{}
	h.running, h.stop = context.WithCancel(context.Background())
	if h.Conn, err = transport.Open(transport.Options{}); err != nil {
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

	var first hostOrder
	if err := errors.Join(out.Encode(hostReport{}), in.Decode(&first)); err != nil {
		return err
	}
	h.start, h.origin = first.Start, clock.At(first.Start)
	if h.driver, err = transport.NewDriver(h.Conn, h.host, h.origin); err != nil {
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
			if order.Stop {
				h.host.Stop(now)
				h.stop()
			}
			report := hostReport{Gauges: slices.Clone(h.host.Gauges)}
			if order.Final {
				report.Tallies, report.Late, report.Unsent = h.host.Tallies, h.late, h.unsent+h.Counters().Unsent
			}
			if err = errors.Join(h.host.Err(), h.failure); err == nil {
				err = out.Encode(report)
			}
		})
		if order = (hostOrder{}); err == nil {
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
	for {
		p, err := receiver.Read()
		if err != nil {
			return err
		}
		h.driver.Do(func(time.Duration) {
			h.host.Deliver(class, p.Sent.Sub(h.start), p.Arrived.Sub(h.start), p.Size, p.ECN)
		})
	}
}

// Open implements traffic.Network.
func (h *realHost) Open(class *scenario.Traffic, flow rsvp.Flow) (traffic.Outlet, error) {
	dscp, codepoint := class.Marking()
	sender, err := stream.Dial(flow.Src, flow.Dst, dscp, codepoint)
	return outlet{h, sender}, err
}

type outlet struct {
	host   *realHost
	sender *stream.Sender
}

func (o outlet) Send(due time.Duration, size units.Size) time.Duration {
	// The wall clock, since the kernel stamps the arrival with it.
	stamp := time.Now().Round(0)
	o.host.late.Add(clock.Now() - o.host.origin - due)
	if o.sender.Send(size, stamp) != nil {
		o.host.unsent++
	}
	return stamp.Sub(o.host.start)
}

func (o outlet) Close() { _ = o.sender.Close() }
