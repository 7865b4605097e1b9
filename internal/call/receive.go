package call

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/internal/iphdr"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

const (
	// forgetAfter is the silence after which a flow is summed up.
	forgetAfter = 10 * time.Second
	maxMeters   = 10_000
)

// Receive describes a receiver.
type Receive struct {
	// At may have the unspecified address, for all of this machine's.
	At netip.AddrPort
	// Reserve makes it answer senders with a request for what they announce.
	Reserve bool
	// Duration is 0 for as long as the context lasts.
	Duration time.Duration
}

// receiver prints a line for each second of each flow, and for each event.
type receiver struct {
	mu     sync.Mutex
	out    io.Writer
	start  time.Time
	meters map[netip.AddrPort]*meter
}

// Run receives until the time is up or ctx ends.
func (r Receive) Run(ctx context.Context, out io.Writer) (err error) {
	data, err := stream.Listen(r.At)
	if err != nil {
		return err
	}
	defer data.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	state := &receiver{out: out, start: time.Now(), meters: map[netip.AddrPort]*meter{}}
	if r.Reserve {
		session, openErr := openSession(func(error) { stop() })
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, session.close(session.endpoint.ReleaseAll)) }()
		addrs, listErr := ownAddrs(r.At.Addr())
		if listErr != nil {
			return listErr
		}
		session.Do(func(time.Duration) {
			for _, addr := range addrs {
				session.endpoint.Listen(rsvp.Session{Dst: netip.AddrPortFrom(addr, r.At.Port()), Protocol: iphdr.UDP}, state.hear)
			}
		})
	}
	if r.Duration > 0 {
		defer time.AfterFunc(r.Duration, stop).Stop()
	}
	state.locked(func() { fmt.Fprintln(out, "listening on", r.At) })
	go state.measure(data)
	state.report(ctx)
	return nil
}

func ownAddrs(chosen netip.Addr) (addrs []netip.Addr, err error) {
	if !chosen.IsUnspecified() {
		return []netip.Addr{chosen}, nil
	}
	all, err := net.InterfaceAddrs()
	for _, a := range all {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs, err
}

func (r *receiver) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *receiver) print(src netip.AddrPort, text string) {
	fmt.Fprintf(r.out, "%5.1f s  %v  %s\n", time.Since(r.start).Seconds(), src, text)
}

func (r *receiver) hear(_ time.Duration, e engine.Event) {
	r.locked(func() {
		switch e.Kind {
		case engine.Confirmed:
			r.print(e.Flow.Src, "reserved "+e.Bucket.Rate().Rounded())
		case engine.ResvFailed:
			r.print(e.Flow.Src, "refused: "+e.Error.Error())
		}
	})
}

func (r *receiver) measure(data *stream.Receiver) {
	for {
		p, err := data.Read()
		if err != nil {
			return // closed
		}
		r.locked(func() {
			if r.meters[p.Src] == nil && len(r.meters) < maxMeters {
				r.meters[p.Src] = newMeter(p)
			}
			if m := r.meters[p.Src]; m != nil {
				m.add(p)
			}
		})
	}
}

func (r *receiver) report(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for last, done := r.start, false; !done; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			done = true
		}
		r.locked(func() {
			now := time.Now()
			for _, src := range slices.SortedFunc(maps.Keys(r.meters), netip.AddrPort.Compare) {
				m := r.meters[src]
				if done || now.Sub(m.last) > forgetAfter {
					r.print(src, m.summary()+" in all")
					delete(r.meters, src)
				} else if text := m.endPeriod(now.Sub(last)); text != "" {
					r.print(src, text)
				}
			}
			last = now
		})
	}
}
