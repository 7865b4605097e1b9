package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

const (
	callRate     = 16 * units.Kbit
	quickRefresh = "control.refresh = '1s'\n"
)

var bobsPort = netip.MustParseAddrPort("198.18.3.2:7000")

// callers is RSVP at alice and at bob, with many flows between them.
type callers struct {
	n                *network
	sender           *endpoint.Endpoint
	driver           *transport.Driver
	admitted, failed atomic.Int64
}

func (h *callers) Admitted(time.Duration)      { h.admitted.Add(1) }
func (h *callers) Failed(time.Duration, error) { h.failed.Add(1) }

func (n *network) endpoint(node string) (e *endpoint.Endpoint, driver *transport.Driver) {
	n.in(node, func() {
		conn, err := transport.Open(transport.Options{})
		must(n.t, err)
		e = endpoint.New(engine.Config{Network: conn, Rand: rand.New(rand.NewPCG(rand.Uint64(), 1)), Refresh: time.Second})
		e.Listen(rsvp.Session{Dst: bobsPort, Protocol: syscall.IPPROTO_UDP})
		driver, err = transport.NewDriver(conn, e, 0)
		must(n.t, err)
		var running sync.WaitGroup
		run := driver.Run
		running.Go(func() { _ = run(n.t.Context()) })
		n.t.Cleanup(func() { running.Wait(); _ = conn.Close() })
	})
	return e, driver
}

func newCallers(n *network) *callers {
	h := &callers{n: n}
	n.endpoint("bob")
	h.sender, h.driver = n.endpoint("alice")
	return h
}

func callFlow(i int) rsvp.Flow {
	return rsvp.Flow{Src: netip.AddrPortFrom(netip.MustParseAddr("198.18.0.1"), uint16(10000+i%50000)), Dst: bobsPort, Protocol: syscall.IPPROTO_UDP}
}

func (h *callers) dial(from, to int) {
	for i := from; i < to; i++ {
		h.driver.Do(func(now time.Duration) {
			must(h.n.t, h.sender.Call(now, callFlow(i), stream.Tspec(callRate, 4000, 200), h))
		})
		time.Sleep(time.Millisecond)
	}
}

func (h *callers) expect(admitted, failed int64) {
	h.n.t.Helper()
	eventually(h.n.t, func() error {
		if a, f := h.admitted.Load(), h.failed.Load(); a != admitted || f != failed {
			return fmt.Errorf("%d calls admitted and %d failed; want %d and %d", a, f, admitted, failed)
		}
		return nil
	})
}

// talk sends a packet of each flow every 125 ms, until stop, which returns how many were lost.
func (h *callers) talk(flows int) (stop func() (sent, lost int64)) {
	t := h.n.t
	var receiver *stream.Receiver
	var senders []*stream.Sender
	h.n.in("bob", func() {
		var err error
		receiver, err = stream.Listen(bobsPort)
		must(t, err)
	})
	h.n.in("alice", func() {
		for i := range flows {
			sender, err := stream.Dial(callFlow(i).Src, bobsPort, 0, ecn.NotECT)
			must(t, err)
			senders = append(senders, sender)
			t.Cleanup(func() { _ = sender.Close() })
		}
	})
	var sent, received atomic.Int64
	var stopped atomic.Bool
	var talking sync.WaitGroup
	go func() {
		for _, err := receiver.Read(); err == nil; _, err = receiver.Read() {
			received.Add(1)
		}
	}()
	talking.Go(func() {
		for i := 0; !stopped.Load() && t.Context().Err() == nil; i++ {
			if senders[i%flows].Send(200, time.Now()) == nil {
				sent.Add(1)
			}
			if i%8 == 0 {
				time.Sleep(time.Second / time.Duration(flows))
			}
		}
	})
	return func() (int64, int64) {
		stopped.Store(true)
		talking.Wait()
		time.Sleep(500 * time.Millisecond)
		_ = receiver.Close()
		return sent.Load(), sent.Load() - received.Load()
	}
}
